// Reads of plainly stored, cached bytes go from the file to the kernel with no buffer or promise of ours.
// Finding the bytes and copying them happen in one turn of the loop, so no write can move them in between.
import { constants } from 'node:os';
import { KiB } from '../../../base/units.js';
import { packedRanges, packRanges } from '../../../disk/file-ranges.js';
import type { Files } from '../files.js';
import type { File } from '../tree.js';

/** The pipe has 256 pages, of which the reply's header takes one. This leaves a few for ranges that start within a page. */
export const LONGEST_SPLICE = 960 * KiB;

export class Splicer {
  /** A disk with bad sectors would hold up the loop again and again. */
  #hasFailed = false;

  constructor(
    private readonly files: Files,
    private readonly send: (slot: number, ranges: Float64Array, count: number) => number,
  ) {}

  /** False if the request is left to an ordinary read, which is also the one to report any error. */
  answers(slot: number, file: File, offset: number, length: number): boolean {
    if (length === 0 || length > LONGEST_SPLICE || this.#hasFailed) return false;
    const ranges = packRanges(file.disk, offset, length);
    if (!ranges) return false;
    const result = this.send(slot, packedRanges, ranges.length);
    if (result === 0) this.files.countRead(length);
    this.#hasFailed = result === -constants.errno.EIO;
    return result === 0;
  }
}
