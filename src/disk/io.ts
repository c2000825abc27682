// Small operations on any disk.
import { allocate, withBuffer, ZEROS } from './buffers.js';
import type { Disk, WritableDisk } from './disk.js';
import { damaged } from '../base/error.js';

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

/** Waits for `work`, but no longer than `ms`. Tells whether it was done by then. */
export function settlesWithin(ms: number, work: Promise<unknown>): Promise<boolean> {
  let timer: NodeJS.Timeout | undefined;
  const late = new Promise<boolean>((resolve) => (timer = setTimeout(resolve, ms, false)));
  return Promise.race([work.then(() => true), late]).finally(() => clearTimeout(timer));
}

/** Reads a structure into a new buffer. `what` names it if the file is too short to hold it. */
export async function readBytes(disk: Disk, offset: number, length: number, what: string): Promise<Buffer> {
  if (!(offset >= 0 && length >= 0 && offset + length <= disk.size)) {
    throw damaged(`${what} lies past the end of the file, which may be truncated`, { offset });
  }
  const bytes = allocate(length);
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

/** The same, into a new buffer. */
export async function paddedBytes(disk: Disk, offset: number, length: number): Promise<Buffer> {
  const bytes = Buffer.alloc(length);
  await readPadded(disk, bytes, offset);
  return bytes;
}

/** Reads one range of two disks at once. The buffers last as long as `use` does. */
export function withBoth<T>(
  a: Disk,
  b: Disk,
  offset: number,
  length: number,
  use: (ofA: Buffer, ofB: Buffer) => T | Promise<T>,
): Promise<T> {
  return withBuffer(2 * length, async (both) => {
    const [ofA, ofB] = [both.subarray(0, length), both.subarray(length)];
    await joinAll([a.read(ofA, offset), b.read(ofB, offset)]);
    return use(ofA, ofB);
  });
}

/** The offset of the first byte of a range in which two disks differ, if there is one. */
export function firstDifference(
  a: Disk,
  b: Disk,
  offset: number,
  length: number,
): Promise<number | undefined> {
  return withBoth(a, b, offset, length, (ofA, ofB) =>
    ofA.equals(ofB) ? undefined : offset + ofA.findIndex((byte, index) => byte !== ofB[index]),
  );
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

const LONGEST_TURN_MS = 20;
let turnEnds = 0;

/**
 * For long loops. Cached reads and writes settle without the event loop, so a loop of them would
 * never let a signal or a timer in. Throws if `signal` has been aborted.
 */
export async function pause(signal?: AbortSignal): Promise<void> {
  if (performance.now() > turnEnds) {
    await new Promise(setImmediate);
    turnEnds = performance.now() + LONGEST_TURN_MS;
  }
  signal?.throwIfAborted();
}

/** Zeroes as much of the range as lies within the disk, unless it is known to be zeros already. */
export async function clearRange(disk: WritableDisk, offset: number, length: number): Promise<void> {
  const within = Math.min(length, disk.size - offset);
  if (within > 0 && !(await knownZero(disk, offset, within))) await disk.zero(offset, within);
}
