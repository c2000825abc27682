// A view shows a disk as the files that one kind of consumer wants.
import type { Disk } from '../../disk/disk.js';
import type { Chs, Geometry } from '../../disk/geometry.js';
import type { Quota } from '../../disk/quota.js';
import type { Log } from '../../base/report.js';
import type { TreeEntry, Window } from '../tree.js';

/**
 * What a hypervisor changed in a view's header, footer or descriptor. It lives in the overlay's
 * header, so keep it small: what differs from the computed container, under the view's own key.
 */
export interface ContainerStore {
  get(key: string): Buffer | undefined;
  /** Once this resolves, the value survives a kill and a remount. */
  set(key: string, value: Buffer): Promise<void>;
  /** Whether the disk may have been written behind the back of the hypervisor that stored the value. */
  isOutdated?(key: string): boolean;
}

export interface ViewContext {
  /** A WritableDisk if the mount takes writes, and then the view's files do too. */
  disk: Disk;
  /** The main file's whole name. Other files take theirs from it. */
  name: string;
  /** The disk's identity, in the canonical text form. */
  uuid: string;
  /** Differs wherever the disk's content may. A CID and a modification UUID are made from it. */
  version?: string;
  geometry?: Geometry;
  /** The value of --geometry. What a hypervisor stored under another one, or under none, no longer counts. */
  givenGeometry?: string;
  /** Whether reading the disk may mean a download. */
  remote?: boolean;
  store: ContainerStore;
  log: Log;
  /** Bounds what the view keeps in temporary files, together with the overlay. */
  quota?: Quota;
}

export interface ViewFiles {
  /** The main file first. */
  entries: TreeEntry[];
  /** Where the guest's bytes begin. */
  data: Window;
  /** The disk for other files of the mount to use, if the view has to see their writes. */
  guest?: Disk;
  /** The geometry that the format's own rule gave, if it has one and did not take the context's. */
  ownGeometry?: Chs;
  /** Whether consumers make lock folders and files beside the disk, which the mount keeps in memory. */
  scratch?: boolean;
}

/** Throws if the format cannot hold the disk or its name. */
export type View = (context: ViewContext) => ViewFiles;

/** A file name less its last extension. */
export function stemOf(name: string): string {
  return name.replace(/(?<=.)\.[^.]*$/s, '');
}
