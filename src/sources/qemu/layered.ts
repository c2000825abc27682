// An image that QEMU reads without its parent, laid over the parent that we opened.
import { LRUCache } from 'lru-cache';
import { MappedDisk, type Run } from '../../disk/block-map.js';
import type { Disk, Extent } from '../../disk/disk.js';
import { firstWhere } from '../../base/search.js';
import { alignDown, MiB } from '../../base/units.js';

/** Allocation is asked for, and remembered, in windows of this size. */
const WINDOW = 32 * MiB;
const MAX_CACHED_EXTENTS = 2 ** 17;

/** `top` reports a `hole` wherever `parent` shows through. Closes neither. */
export function layered(top: Disk, parent: Disk, label: string): Disk {
  const windows = new LRUCache<number, Extent[]>({
    maxSize: MAX_CACHED_EXTENTS,
    sizeCalculation: (extents) => extents.length,
    ignoreFetchAbort: true,
    async fetchMethod(start) {
      const extents: Extent[] = [];
      for await (const extent of top.extents(start, Math.min(WINDOW, top.size - start))) extents.push(extent);
      return extents;
    },
  });

  async function extentAt(offset: number, length: number): Promise<Extent> {
    const extents = await windows.forceFetch(alignDown(offset, WINDOW));
    if (extents.length === 1 && length > WINDOW) {
      for await (const longer of top.extents(offset, length)) return longer;
    }
    return extents[firstWhere(extents.length - 1, (index) => extents[index + 1]!.offset > offset)]!;
  }

  async function locate(offset: number, wanted: number): Promise<Run> {
    const { kind, ...extent } = await extentAt(offset, wanted);
    const length = extent.offset + extent.length - offset;
    if (kind === 'data') return { kind: 'stored', length, file: top, at: offset };
    return { kind: kind === 'hole' ? 'parent' : 'zero', length };
  }

  const mapped = new MappedDisk({ label, size: top.size, parent, locate });
  return {
    size: top.size,
    read: (into, offset) => mapped.read(into, offset),
    async *extents(offset, length) {
      // Where the bytes lie in the image's file, only QEMU knows.
      for await (const extent of mapped.extents(offset, length)) {
        yield extent.depth === 0 ? { ...extent, at: undefined } : extent;
      }
    },
    close: () => mapped.close(),
  };
}
