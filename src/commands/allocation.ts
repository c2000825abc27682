// Walking the extents of two disks together.
import { concat, zeros } from '../disk/compose.js';
import type { Disk } from '../disk/disk.js';
import type { AllocatedDisk, Allocation } from '../open/allocation.js';

/** The disk followed by a hole, to be at least `size` long. */
export function padded(disk: Disk, size: number): Disk {
  return disk.size < size ? concat([disk, zeros(size - disk.size)]) : disk;
}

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
