// What a mount shows: views make these, and FUSE serves them.
import type { Disk } from '../disk/disk.js';

/** A place in the file `of`. */
export interface Window {
  of: string;
  offset: number;
  /** Whether that file has moved its bytes about, so that `offset` no longer says where they are. */
  rearranged?: () => boolean;
}

export interface TreeFile {
  name: string;
  /** A WritableDisk takes writes; a ResizableDisk can be truncated and grown too. */
  disk: Disk;
  /** When its content last changed, in milliseconds. By default, the file's own last write or the start of the mount. */
  modified?: () => number;
  /** Set if this file shows bytes of another: a write changes both. */
  window?: Window;
  /** Set if a write to another file may change it anywhere, so that no cache of it may outlive an open. */
  changesUnseen?: boolean;
  /** Set for a text about the disks, which is not one of them. */
  isText?: boolean;
  /** Emulators save a floppy by truncating its file and writing it anew. */
  isFloppy?: boolean;
}

export interface TreeLink {
  name: string;
  target: string;
}

export interface TreeFolder {
  name: string;
  entries: TreeEntry[];
}

export type TreeEntry = TreeFile | TreeLink | TreeFolder;

/** The paths of all files and links. */
export function pathsOf(entries: TreeEntry[]): string[] {
  return entries.flatMap((entry) =>
    'entries' in entry ? pathsOf(entry.entries).map((path) => `${entry.name}/${path}`) : [entry.name],
  );
}
