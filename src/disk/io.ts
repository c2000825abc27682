// Small operations on any disk.
import { ZEROS } from './buffers.js';
import type { Disk, WritableDisk } from './disk.js';
import { damaged } from './error.js';

/**
 * Like Promise.all, but a failure is thrown only when all have settled. Work that shares a caller's
 * buffer must be joined this way: a straggler would write into memory that has been handed on.
 */
export async function joinAll(work: Promise<unknown>[]): Promise<void> {
  if (work.length === 1) return void (await work[0]);
  for (const result of await Promise.allSettled(work)) {
    if (result.status === 'rejected') throw result.reason;
  }
}

/** Reads a structure into a new buffer. `what` names it if the file is too short to hold it. */
export async function readBytes(disk: Disk, offset: number, length: number, what: string): Promise<Buffer> {
  if (!(offset >= 0 && length >= 0 && offset + length <= disk.size)) {
    throw damaged(`${what} lies past the end of the file, which may be truncated`, { offset });
  }
  const bytes = Buffer.allocUnsafeSlow(length);
  if (length > 0) await disk.read(bytes, offset);
  return bytes;
}

/** Reads as if zeros followed the disk's end. */
export function readPadded(disk: Disk, into: Buffer, offset: number): Promise<void> {
  const available = Math.max(0, disk.size - offset);
  if (available >= into.length) return disk.read(into, offset);
  into.fill(0, available);
  return available > 0 ? disk.read(into.subarray(0, available), offset) : Promise.resolve();
}

/** Whether the range is known to be zeros without reading it. */
export async function knownZero(disk: Disk, offset: number, length: number): Promise<boolean> {
  for await (const { kind } of disk.extents(offset, length)) if (kind === 'data') return false;
  return true;
}

export async function writeZeros(
  disk: Pick<WritableDisk, 'write'>,
  offset: number,
  length: number,
): Promise<void> {
  for (let done = 0; done < length; done += ZEROS.length) {
    await disk.write(ZEROS.subarray(0, Math.min(ZEROS.length, length - done)), offset + done);
  }
}
