// What `convert` needs from a format: a new image, written once from front to back.
import type { ResizableDisk } from '../disk/disk.js';
import type { Geometry } from '../disk/geometry.js';
import type { Evidence } from './format.js';

export interface ImageWriter {
  /** The unit in which the format stores data. What is never put reads as zeros. */
  readonly blockSize: number;
  /** The digests of the disk that `finish` must be given. */
  readonly digests?: string[];
  /**
   * Stores one or more whole blocks; only the disk's last may be short. Calls come one at a time, in
   * ascending order, and `data` is not used once the promise has settled.
   */
  put(data: Buffer, offset: number): Promise<void>;
  /**
   * Set when compressing. It may be called at any time and many at once, and gives what to call in
   * place of `put`. `scratch` is as long as the data in whole blocks, and is in use until then.
   */
  pack?(data: Buffer, offset: number, scratch: Buffer): Promise<() => Promise<void>>;
  /** Writes the tables and headers. The caller syncs and closes the files. */
  finish(evidence?: Evidence): Promise<void>;
}

/** What the new image's length follows from. */
export interface WriterSettings {
  size: number;
  /** That of the source, for the formats that can state it. */
  sectorSize?: number;
  /** qemu-img's `-o` keys. A writer refuses those that it does not know. */
  options: Record<string, string>;
}

export interface WriterRequest extends WriterSettings {
  /** Empty. A write past its end makes it grow. */
  file: ResizableDisk;
  /** The name that the file will have. */
  name: string;
  /** The disk's UUID, if it is to keep one that it had. */
  uuid?: string;
  /** For the formats that record one. */
  geometry?: Geometry;
  /** The source's case data, by the names that `info` shows. */
  caseData?: Record<string, string>;
  /** Another empty file in the same folder, which appears together with `file`. */
  sibling(name: string): Promise<ResizableDisk>;
  /** The names in that folder. */
  list(): Promise<string[]>;
  warn(message: string): void;
}

export type CreateWriter = (request: WriterRequest) => Promise<ImageWriter>;

export interface Footprint {
  /** Data takes room in whole blocks of this size. */
  blockSize: number;
  /** The most that the image's files take together, with so many blocks stored. */
  lengthWith(blocks: number): number;
}

/** What the module that makes a format exports. */
export interface FormatWriter {
  createWriter: CreateWriter;
  /** The size of the sectors that the image would state. Unset if it states none, and holds a disk of any length. */
  statedSectorSize?(settings: WriterSettings): number;
  footprintOf?(settings: WriterSettings): Footprint;
}

/** A writer that always compresses. */
export function packingWriter(
  writer: Omit<ImageWriter, 'put'> & Required<Pick<ImageWriter, 'pack'>>,
): ImageWriter {
  async function put(data: Buffer, offset: number): Promise<void> {
    const store = await writer.pack(data, offset, Buffer.alloc(data.length + writer.blockSize));
    await store();
  }
  return { ...writer, put };
}

export function blocksIn(data: Buffer, blockSize: number): Buffer[] {
  return Array.from({ length: Math.ceil(data.length / blockSize) }, (_, index) =>
    data.subarray(index * blockSize, (index + 1) * blockSize),
  );
}
