// NBD tells no version. So a new connection is trusted only if it gives the same bytes as the old for some earlier reads.
import { crc32 } from 'node:zlib';
import { KiB } from '../../base/units.js';
import { ChangedError } from '../remote/object.js';

const SAMPLE_SIZE = 16 * KiB;
/** The first reads are of tables and labels, which tell disks apart. As many of the latest are kept too. */
const KEPT = 4;

export class Samples {
  readonly #taken: { offset: number; length: number; checksum: number }[] = [];

  note(bytes: Buffer, offset: number): void {
    const sample = bytes.subarray(0, SAMPLE_SIZE);
    if (this.#taken.length === 2 * KEPT) this.#taken.splice(KEPT, 1);
    this.#taken.push({ offset, length: sample.length, checksum: crc32(sample) });
  }

  async compare(read: (into: Buffer, offset: number) => Promise<void>): Promise<void> {
    const comparisons = this.#taken.map(async ({ offset, length, checksum }) => {
      const bytes = Buffer.alloc(length);
      await read(bytes, offset);
      if (crc32(bytes) !== checksum)
        throw new ChangedError('its content differs since it was connected again');
    });
    await Promise.all(comparisons);
  }
}
