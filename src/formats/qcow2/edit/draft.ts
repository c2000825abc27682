import type { Disk } from '../../../disk/disk.js';
import type { Header } from '../metadata/header.js';

/** A change to an image's structure that is being put together. Nothing shows until the header switches to it. */
export interface Draft {
  readonly file: Disk;
  readonly clusterSize: number;
  /** The header that the image will get. */
  header: Header;
  /** Stores bytes in free clusters, and returns their offset: 0 if there are none. */
  put(bytes: Buffer): Promise<number>;
  set(changes: Partial<Header>): void;
}
