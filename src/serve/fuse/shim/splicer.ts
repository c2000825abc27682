// Reads of plainly stored, cached bytes go from the file to the kernel with no buffer or promise of ours.
// Finding the bytes and copying them happen in one turn of the loop, so no write can move them in between.
import { constants } from 'node:os';
import { KiB } from '../../../base/units.js';
import type { FileRange } from '../../../disk/disk.js';
import type { Files } from '../files.js';
import type { File } from '../tree.js';

/** The pipe has 256 pages, of which the reply's header takes one. This leaves a few for ranges that start within a page. */
export const LONGEST_SPLICE = 960 * KiB;
const MOST_RANGES = 15;
const VALUES_PER_RANGE = 3;

export class Splicer {
  readonly #values = new Float64Array(MOST_RANGES * VALUES_PER_RANGE);
  /** A disk with bad sectors would hold up the loop again and again. */
  #hasFailed = false;

  constructor(
    private readonly files: Files,
    private readonly send: (slot: number, ranges: Float64Array, count: number) => number,
  ) {}

  /** False if the request is left to an ordinary read, which is also the one to report any error. */
  answers(slot: number, file: File, offset: number, length: number): boolean {
    if (length === 0 || length > LONGEST_SPLICE || this.#hasFailed) return false;
    const ranges: FileRange[] = [];
    try {
      if (!file.disk.findInFiles?.(offset, length, ranges) || ranges.length > MOST_RANGES) return false;
    } catch {
      return false;
    }
    let used = 0;
    for (const range of ranges) {
      this.#values[used++] = range.fd;
      this.#values[used++] = range.at;
      this.#values[used++] = range.length;
    }
    const result = this.send(slot, this.#values, ranges.length);
    if (result === 0) this.files.countRead(length);
    this.#hasFailed = result === -constants.errno.EIO;
    return result === 0;
  }
}
