import { allData, type ResizableDisk } from '../../disk/disk.js';
import { Refusal } from '../faults.js';

/** The content of a file that a consumer made. Its bytes come out of `room`, which all such files share. */
export function scratchDisk(room: { bytes: number }): ResizableDisk {
  // Up to twice as long as the file, so that small appends do not each copy it. The rest is zeros.
  let memory = Buffer.alloc(0);
  let size = 0;
  const resize = async (newSize: number): Promise<void> => {
    if (newSize - size > room.bytes) throw new Refusal('ENOSPC');
    room.bytes -= newSize - size;
    if (newSize < size || newSize > memory.length) {
      memory = Buffer.concat([memory.subarray(0, Math.min(size, newSize))], 2 * newSize);
    }
    size = newSize;
  };
  return {
    get size() {
      return size;
    },
    read: async (into, offset) => void memory.copy(into, 0, offset),
    write: async (data, offset) => void data.copy(memory, offset),
    zero: async (offset, length) => void memory.fill(0, offset, offset + length),
    extents: allData,
    resize,
    flush: async () => {},
    close: () => resize(0),
  };
}
