// Walking the extents of two disks together.
import type { AllocatedDisk, Allocation } from '../open/allocation.js';

/** Walks two disks side by side, in stretches where neither changes its kind. */
export async function* sideBySide(
  first: AllocatedDisk,
  second: AllocatedDisk,
  size: number,
): AsyncIterable<{ start: number; end: number; a: Allocation; b: Allocation }> {
  const others = second.extents(0, size)[Symbol.asyncIterator]();
  let b: Allocation | undefined;
  for await (const a of first.extents(0, size)) {
    for (let start = a.offset, end; start < a.offset + a.length; start = end) {
      if (!b || b.offset + b.length === start) b = (await others.next()).value as Allocation;
      end = Math.min(a.offset + a.length, b.offset + b.length);
      yield { start, end, a, b };
    }
  }
}
