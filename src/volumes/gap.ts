import type { Disk } from '../disk/disk.js';
import { AbsentBytes } from '../disk/unreadable.js';

/** Stands for bytes that are not there. It calls them data, so that no copy takes them for zeros. */
export function gap(size: number, reason: string): Disk {
  return {
    size,
    read: (into) => Promise.reject(new AbsentBytes(reason, into.length)),
    async *extents(offset, length) {
      if (length > 0) yield { offset, length, kind: 'data', depth: 0 };
    },
    close: async () => {},
  };
}
