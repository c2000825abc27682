// Where a disk's old bytes are kept: at their own offsets, in sparse files that have no name.
import type { WritableDisk } from '../../disk/disk.js';
import { joinAll, readPadded } from '../../disk/io.js';
import { namelessFile } from '../../sources/file/nameless.js';

/** Well within the largest file that ext4 allows. */
const PART = 2 ** 42;

export class OldBytes {
  readonly #parts: WritableDisk[] = [];

  static async create(size: number): Promise<OldBytes> {
    const store = new OldBytes();
    try {
      while (store.#parts.length * PART < size) store.#parts.push(await namelessFile());
      return store;
    } catch (error) {
      await store.close();
      throw error;
    }
  }

  /** What was never written reads as zeros. */
  read(into: Buffer, offset: number): Promise<void> {
    return this.#inParts(into, offset, readPadded);
  }

  /** Each place is written once. */
  write(data: Buffer, offset: number): Promise<void> {
    return this.#inParts(data, offset, (file, bytes, at) => {
      file.willFill?.(at, bytes.length);
      return file.write(bytes, at);
    });
  }

  close(): Promise<void> {
    return joinAll(this.#parts.map((file) => file.close()));
  }

  #inParts(
    bytes: Buffer,
    offset: number,
    act: (file: WritableDisk, bytes: Buffer, at: number) => Promise<void>,
  ): Promise<void> {
    const [file, at] = [this.#parts[Math.floor(offset / PART)]!, offset % PART];
    const room = PART - at;
    if (bytes.length <= room) return act(file, bytes, at);
    return joinAll([
      act(file, bytes.subarray(0, room), at),
      this.#inParts(bytes.subarray(room), offset + room, act),
    ]);
  }
}
