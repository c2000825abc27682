// A disk that gives zeros for the sectors which it fails to read, as a failing drive does.
import { explain, hasCode, throwIfServerFailed, VdmountError } from '../base/error.js';
import { alignDown, SECTOR } from '../base/units.js';
import type { Disk, Extent } from './disk.js';
import { addRange, type Range, type Salvage } from './salvage.js';

/** A read of `length` bytes has failed, and would for each of its sectors. */
export class AbsentBytes extends VdmountError {
  constructor(
    reason: string,
    readonly length: number,
  ) {
    super('EIO', reason);
  }
}

const isReported = (error: unknown): boolean =>
  error instanceof VdmountError && (error.failure === 'unreadable' || isReported(error.cause));

/** A server that does not answer has said nothing about the range, and to ask it for each sector would take for ever. */
function reasonOf(error: unknown): string {
  if (!hasCode(error, 'EIO', 'ENODATA', 'EBADMSG', 'EILSEQ')) throw error;
  if (!isReported(error)) throwIfServerFailed(error);
  return explain(error).reason;
}

/** Where to halve a range that fails: between two sectors. It is not before `end` if the range lies in one. */
export function middleOf(start: number, end: number): number {
  return Math.max(alignDown((start + end) / 2, SECTOR), alignDown(start, SECTOR) + SECTOR);
}

/** The disk's extents, and data from where they fail. `check` throws for a failure that is not to be passed over. */
export async function* extentsOrData(
  disk: Disk,
  offset: number,
  length: number,
  check?: (error: unknown) => unknown,
): AsyncIterable<Extent> {
  const end = offset + length;
  try {
    for await (const extent of disk.extents(offset, length)) {
      yield extent;
      offset = extent.offset + extent.length;
    }
  } catch (error) {
    check?.(error);
    if (offset < end) yield { offset, length: end - offset, kind: 'data', depth: 0 };
  }
}

export function skippingUnreadable(disk: Disk, salvage: Salvage): Disk {
  async function read(into: Buffer, offset: number): Promise<void> {
    const lost: Range[] = [];
    let reason = '';
    async function readByHalves(start: number, end: number): Promise<void> {
      const part = into.subarray(start - offset, end - offset);
      let isAbsent: boolean;
      try {
        return await disk.read(part, start);
      } catch (error) {
        reason = reasonOf(error);
        isAbsent = error instanceof AbsentBytes && error.length === part.length;
      }
      const middle = middleOf(start, end);
      if (isAbsent || middle >= end) return void addRange(lost, start, part.fill(0).length);
      await readByHalves(start, middle);
      await readByHalves(middle, end);
    }
    await readByHalves(offset, offset + into.length);
    for (const range of lost) salvage(range.offset, range.length, reason);
  }

  return {
    size: disk.size,
    read,
    extents: (offset, length) => extentsOrData(disk, offset, length, reasonOf),
    close: async () => {},
  };
}
