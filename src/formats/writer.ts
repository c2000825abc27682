// What `convert` needs from a format: a new image, written once from front to back.
import type { ResizableDisk } from '../disk/disk.js';
import type { Geometry } from '../disk/geometry.js';

export interface ImageWriter {
  /** The unit in which the format stores data. What is never put reads as zeros. */
  readonly blockSize: number;
  /**
   * Stores one or more whole blocks; only the disk's last may be short. Calls come one at a time, in
   * ascending order, and `data` is not used once the promise has settled.
   */
  put(data: Buffer, offset: number): Promise<void>;
  /** Writes the tables and headers. The caller syncs and closes the file. */
  finish(): Promise<void>;
}

export interface WriterRequest {
  /** Empty. A write past its end makes it grow. */
  file: ResizableDisk;
  /** The name that the file will have. */
  name: string;
  size: number;
  /** The disk's UUID, if it is to keep one that it had. */
  uuid?: string;
  /** For the formats that record one. */
  geometry?: Geometry;
  /** qemu-img's `-o` keys. A writer refuses those that it does not know. */
  options: Record<string, string>;
}

/** The module that makes a format exports this as `createWriter`. */
export type CreateWriter = (request: WriterRequest) => Promise<ImageWriter>;
