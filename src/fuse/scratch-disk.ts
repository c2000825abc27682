import { allData, type ResizableDisk } from '../disk/disk.js';
import { Refusal } from './faults.js';

/** The content of a file that a consumer made. Its bytes come out of `room`, which all such files share. */
export function scratchDisk(room: { bytes: number }): ResizableDisk {
  let content = Buffer.alloc(0);
  const resize = async (size: number): Promise<void> => {
    if (size - content.length > room.bytes) throw new Refusal('ENOSPC');
    room.bytes -= size - content.length;
    content = Buffer.concat([content], size);
  };
  return {
    get size() {
      return content.length;
    },
    read: async (into, offset) => void content.copy(into, 0, offset),
    write: async (data, offset) => void data.copy(content, offset),
    zero: async (offset, length) => void content.fill(0, offset, offset + length),
    extents: allData,
    resize,
    flush: async () => {},
    close: () => resize(0),
  };
}
