// What a compressed file's reader is given: a cache for what it learns by reading the whole file, and room for blocks.
import type { Disk } from '../../disk/disk.js';
import type { BlockPool } from './block-pool.js';
import type { Chunks, Note } from './method.js';

/** One reading of compressed bytes from first to last, whose result is kept for the next time. */
export interface Pass {
  /** Tells it from every other pass over this file, and from other layouts of its result: `member 4096, sparse 1`. */
  name: string;
  stored: Disk;
  /** Set if it keeps all the data. The user is then told of the room that it needs. */
  unpacks?: boolean;
  /** The decoded size, if it is recorded. */
  size?: number;
  /** A guess at it, for the user. */
  likelySize?: number;
  /** Returns the table that makes sense of what it wrote. */
  run(tools: PassTools): Promise<Buffer>;
}

export interface PassTools {
  /** The stored bytes. Reading them moves the progress bar. */
  readonly chunks: Chunks;
  /** Counts decoded bytes. Throws if they pass the limit for a bomb, or if the user has interrupted. */
  count(length: number, allZeros: boolean): void;
  /** Writes to the result. What is never written takes no room, and reads as zeros. */
  write(data: Buffer, offset: number): Promise<void>;
  /** A warning that is given now, and whenever the result is used again. */
  readonly note: (doubt: Note) => void;
}

export interface PassResult {
  /** What the pass wrote. It may be damaged at any time, so every read must be checked. The caller closes it. */
  readonly file: Disk;
  /** Checked. */
  readonly table: Buffer;
  /** Drops the result from the cache, because it turned out to be wrong. Returns the error for the reader. */
  readonly discard: () => Promise<Error>;
}

/** A temporary file whose content may be taken away. `read` and `write` tell whether it is still there. */
export interface Scratch {
  /** How much it may hold. */
  readonly room: number;
  readonly lost: boolean;
  /** How much more room it could have now. */
  available(): number;
  /** Adds to `room`, or tells that it cannot. */
  grow(bytes: number): boolean;
  read(into: Buffer, offset: number): Promise<boolean>;
  write(data: Buffer, offset: number): Promise<boolean>;
  close(): Promise<void>;
}

export interface Unpacking {
  /** The compressed file, for errors. */
  readonly label: string;
  /** The kept result of `pass` over these very bytes. Runs it if there is none. */
  resultOf(pass: Pass): Promise<PassResult>;
  readonly blocks: BlockPool;
}
