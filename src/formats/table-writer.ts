// The block table of a new VDI or VHD, written as it fills so that memory does not grow with the disk.
import type { WritableDisk } from '../disk/disk.js';
import { MiB } from '../base/units.js';

const WIDTH = 4;

export interface TableWriter {
  /** Indexes must ascend. Entries that are never set have all bits on, which means absent. */
  set(index: number, value: number): Promise<void>;
  finish(): Promise<void>;
}

export function tableWriter(
  file: WritableDisk,
  start: number,
  length: number,
  order: 'BE' | 'LE',
): TableWriter {
  const window = Buffer.alloc(Math.min(length, MiB), 0xff);
  let written = 0;

  async function advance(): Promise<void> {
    await file.write(window.subarray(0, length - written), start + written);
    written += window.length;
    window.fill(0xff);
  }

  return {
    async set(index, value) {
      while (index * WIDTH >= written + window.length) await advance();
      window[`writeUInt32${order}`](value, index * WIDTH - written);
    },
    async finish() {
      while (written < length) await advance();
    },
  };
}
