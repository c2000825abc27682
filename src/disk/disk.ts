// Everything that holds bytes is a Disk: sources, formats and views alike.
import type { Stats } from 'node:fs';

/** A stretch of a disk whose bytes all come from one place. */
export interface Extent {
  offset: number;
  length: number;
  /** `zero`: a layer says that it is zeros. `hole`: no layer holds it, so it reads as zeros too. */
  kind: 'data' | 'zero' | 'hole';
  /** How many parents down the answer was found. */
  depth: number;
  /** Where the bytes lie in that layer's file, if they are stored plainly. */
  at?: number;
  /** Set for data that the layer stores compressed. */
  compressed?: boolean;
}

/** Bytes of an open local file. */
export interface FileRange {
  fd: number;
  at: number;
  length: number;
}

export interface Disk {
  readonly size: number;
  /**
   * Fills `into` completely, or throws. The range lies within `size`. The caller owns the buffer:
   * nothing touches it once the promise has settled, even in failure.
   */
  read(into: Buffer, offset: number): Promise<void>;
  /**
   * Covers the range in order and without gaps, lazily. `data` is always a safe answer. With `shallow`, a disk need
   * not ask its parent, and may call all that it leaves to it data at depth 1.
   */
  extents(offset: number, length: number, shallow?: boolean): AsyncIterable<Extent>;
  /**
   * Appends the ranges of local files that `read` would copy, unchanged, if that is known at once. After false, `into`
   * means nothing. The ranges hold only until the caller next awaits: by then a write may have put other bytes there.
   */
  findInFiles?(offset: number, length: number, into: FileRange[]): boolean;
  /** A hint that the range may soon be read, for a disk that is far away. */
  willRead?(offset: number, length: number): void;
  close(): Promise<void>;
}

/** The bytes at a location, with what tells them from other bytes that were once there. */
export interface SourceDisk extends Disk {
  /** A server's ETag or modification date for them. */
  readonly version?: string;
  /** A local file's, as they were when it was opened. */
  readonly stats?: Stats;
}

export interface WritableDisk extends Disk {
  /** `data` is left unchanged, and is not used once the promise has settled. */
  write(data: Buffer, offset: number): Promise<void>;
  /** A hint that the range holds nothing yet, and is about to be written whole. */
  willFill?(offset: number, length: number): void;
  /** Makes the range read as zeros, giving space back where it can. */
  zero(offset: number, length: number): Promise<void>;
  /** Makes every acknowledged write durable. Once a sync has failed, this fails for good. */
  flush(): Promise<void>;
}

/** A writable disk whose length can change. Growth reads as zeros. */
export interface ResizableDisk extends WritableDisk {
  resize(size: number): Promise<void>;
}

/** Gives `disk` that method in a way that `{ ...disk, read }` does not inherit, since such a disk has other bytes. */
export function foundInFiles<D extends Disk>(disk: D, find: NonNullable<Disk['findInFiles']>): D {
  return Object.defineProperty(disk, 'findInFiles', { value: find });
}

/** For a `disk` that reads what `inner` reads. */
export function foundLike<D extends Disk>(disk: D, inner: Disk): D {
  return foundInFiles(disk, (offset, length, into) => inner.findInFiles?.(offset, length, into) ?? false);
}

export function isWritable(disk: Disk): disk is WritableDisk {
  return 'write' in disk;
}

export function isResizable(disk: Disk): disk is ResizableDisk {
  return 'resize' in disk;
}

/** `extents` for a disk that knows of no holes. */
export async function* allData(offset: number, length: number): AsyncIterable<Extent> {
  if (length > 0) yield { offset, length, kind: 'data', depth: 0, at: offset };
}
