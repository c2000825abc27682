import { firstWhere } from '../base/search.js';
import { concat, pieced, readOnly } from '../disk/compose.js';
import type { Disk } from '../disk/disk.js';
import { gap } from './gap.js';

export interface Patch {
  offset: number;
  disk: Disk;
}

/** `base` with other disks laid over parts of it. Where they overlap, the one that starts first shows. */
export function patched(base: Disk, patches: Patch[]): Disk {
  const shown: (Patch & { start: number; end: number })[] = [];
  for (const patch of patches.toSorted((one, other) => one.offset - other.offset)) {
    const [start, end] = [Math.max(patch.offset, shown.at(-1)?.end ?? 0), patch.offset + patch.disk.size];
    if (end > start) shown.push({ ...patch, start, end });
  }
  return pieced(base.size, [readOnly(base)], (offset) => {
    const next = shown[firstWhere(shown.length, (index) => shown[index]!.end > offset)];
    if (next && next.start <= offset)
      return { disk: next.disk, at: offset - next.offset, length: next.end - offset };
    return { disk: base, at: offset, length: (next?.start ?? base.size) - offset };
  });
}

/** `disk`, read-only, and EIO at every offset past its end. Its metadata may then point anywhere. */
export function withoutEnd(disk: Disk): Disk {
  const reason = 'this lies past the end of the partition or image';
  return concat([readOnly(disk), gap(2 ** 54 - disk.size, reason)]);
}
