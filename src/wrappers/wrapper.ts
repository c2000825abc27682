// A wrapper holds files, where a format holds a disk. What comes out of a wrapper is recognised again.
import type { Unpacking } from '../codecs/stream/unpacking.js';
import type { Disk } from '../disk/disk.js';
import type { ListChecksums } from '../disk/checksums.js';
import type { FileOpener, Unlock } from './opener.js';

/** The wrapper's file and its surroundings. */
export interface WrapperOpener extends FileOpener {
  /** For the readers of compressed data in `codecs/stream`. */
  readonly unpacking: Unpacking;
  /** Whether the user or an overlay named this wrapper, so that it was not merely recognised. */
  readonly given: boolean;
  /** Set if the file's URL has a query. A sibling that seems absent may then only need a token of its own. */
  readonly hasQuery?: boolean;
  /** Aborted when the user interrupts, or the image closes. */
  readonly signal: AbortSignal;
  readonly unlock: Unlock;
}

/** The one file in a wrapper. It keeps the wrapper's siblings and parents, and is closed with the image. */
export interface InnerFile {
  /** Names and values for people, unescaped. */
  facts?: [name: string, value: string][];
  checksums?: ListChecksums;
  file: Disk;
  /** `disk.img` for `disk.img.xz`. */
  name: string;
  /** `.xz` for that. Its siblings may have it too, and then come out of the same kind of wrapper. */
  suffix?: string;
  /** Set if each scattered read has to fetch and decode a large block. */
  largeBlocks?: boolean;
  /** Set if it is stored encrypted. */
  decrypted?: boolean;
  /** Opens a sibling, if those lie in the same kind of wrapper under their own names. */
  sibling?: FileOpener['sibling'];
}

/** A regular file in an archive. Hard links share one. */
export interface ArchiveFile {
  readonly size: number;
  /** `open` checks it only where it decompresses. */
  readonly crc32?: number;
  /** Set if an appliance holds it in several. */
  readonly chunks?: Chunk[];
  /** The caller closes what it returns. */
  open(): Promise<Disk>;
  /**
   * Set if `open` may need a pass. Gives the first `length` bytes without one, unchecked, or nothing if
   * even that would take long.
   */
  head?(length: number): Promise<Buffer | undefined>;
}

export interface Chunk {
  file: ArchiveFile;
  offset: number;
}

export interface SymbolicLink {
  target(): Promise<string>;
}

/** Several files. The disk among them is chosen for the wrapper, and can name only the others. */
export interface Archive extends Pick<InnerFile, 'facts'> {
  /** By the paths that `memberPath` makes, in the archive's order. Folders are not listed. */
  members: { keys(): Iterable<string>; get(path: string): ArchiveFile | SymbolicLink | undefined };
  /** The encoding of the names that are not Unicode, unless --encoding names another. */
  namesIn?: string;
  /** Set if the file is a raw disk, should it hold none. */
  mayBeRaw?: boolean;
}

/** What each wrapper's `index.ts` exports. */
export interface Wrapper {
  unwrap(opener: WrapperOpener): Promise<InnerFile | Archive>;
}
