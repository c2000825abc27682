// What a mount shows: views make these, and FUSE serves them.
import type { Disk } from './disk.js';

export interface TreeFile {
  name: string;
  /** A WritableDisk takes writes; a ResizableDisk can be truncated and grown too. */
  disk: Disk;
  /** Set if this file shows bytes of the file `of`, from `offset` there: a write changes both. */
  window?: { of: string; offset: number };
}

export interface TreeLink {
  name: string;
  target: string;
}

export type TreeEntry = TreeFile | TreeLink;
