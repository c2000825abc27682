// A wrapper holds files, where a format holds a disk. What comes out of a wrapper is recognised again.
import type { Unpacking } from '../disk/compression/unpacking.js';
import type { Disk } from '../disk/disk.js';
import type { Image, Opener } from './format.js';

/** The wrapper's file and its surroundings. */
export interface WrapperOpener extends Omit<Opener, 'parent'> {
  /** For the readers of compressed data in `disk/compression`. */
  readonly unpacking: Unpacking;
  /** Whether the user or an overlay named this wrapper, so that it was not merely recognised. */
  readonly given: boolean;
  /** Set if the file's URL has a query. A sibling that seems absent may then only need a token of its own. */
  readonly hasQuery?: boolean;
  /** Aborted when the user interrupts, or the image closes. */
  readonly signal: AbortSignal;
}

/** The one file in a wrapper. It keeps the wrapper's siblings and parents, and is closed with the image. */
export interface InnerFile extends Pick<Image, 'facts'> {
  file: Disk;
  /** `disk.img` for `disk.img.xz`. */
  name: string;
  /** `.xz` for that. Its siblings may have it too, and then come out of the same kind of wrapper. */
  suffix?: string;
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
