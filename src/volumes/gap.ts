import { damaged } from '../base/error.js';
import type { Disk } from '../disk/disk.js';

/** Stands for bytes that are not there. It calls them data, so that no copy takes them for zeros. */
export function gap(size: number, reason: string): Disk {
  return {
    size,
    read: () => Promise.reject(damaged(reason)),
    async *extents(offset, length) {
      if (length > 0) yield { offset, length, kind: 'data', depth: 0 };
    },
    close: async () => {},
  };
}
