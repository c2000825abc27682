// A wrapper holds files, where a format holds a disk. What comes out of a wrapper is recognised again.
import type { Disk } from '../disk/disk.js';
import type { CacheOptions } from '../options/cache.js';
import type { Image, Opener } from './format.js';

/** The wrapper's file and its surroundings. */
export interface WrapperOpener extends Omit<Opener, 'parent'> {
  /**
   * Names these exact bytes from one run to the next, for what is cached about them. Absent if their
   * source cannot tell whether they have changed. It may hold a secret, so store only its hash.
   */
  readonly identity?: string;
  readonly cache: Readonly<CacheOptions>;
  /** Aborted when the user interrupts, or the image closes. */
  readonly signal: AbortSignal;
}

/** The one file in a wrapper. It keeps the wrapper's siblings and parents, and is closed with the image. */
export interface InnerFile extends Pick<Image, 'facts'> {
  file: Disk;
  /** `disk.img` for `disk.img.xz`. */
  name: string;
}

/** Several files. The disk among them is chosen for the wrapper, and can name only the others. */
export interface Archive extends Pick<Image, 'facts'> {
  /**
   * What opens each regular file, by its normalised path, in the archive's order. Each is called once at
   * most, and what it returns is closed with the image.
   */
  members: Map<string, () => Promise<Disk>>;
}

/** What each wrapper's `index.ts` exports. */
export interface Wrapper {
  unwrap(opener: WrapperOpener): Promise<InnerFile | Archive>;
}
