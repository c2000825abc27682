// A new VHD, of exactly the disk's size in sectors and not one rounded to a geometry.
import { randomUUID } from 'node:crypto';
import type { ResizableDisk } from '../../disk/disk.js';
import { misuse } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { alignUp, KiB, MiB, SECTOR } from '../../base/units.js';
import { tableWriter } from '../table-writer.js';
import type { CreateWriter, Footprint, ImageWriter, WriterSettings } from '../writer.js';
import {
  bitmapSize,
  ENTRY_SIZE,
  EPOCH_MS,
  FOOTER,
  HEADER,
  HEADER_MAGIC,
  newFooter,
  NO_OFFSET,
  seal,
  TYPE,
  VERSION,
} from './layout.js';

/** The only block size that every reader takes. */
const BLOCK_SIZE = 2 * MiB;
/** Each block's data starts on a page, as in Hyper-V's images, so that aligned guest I/O stays aligned. */
const PAGE = 4 * KiB;

const OPTIONS = /^(subformat=(dynamic|fixed)|force_size=(on|yes|true))$/;

function fixedWriter(file: ResizableDisk, size: number, footer: Buffer): ImageWriter {
  return {
    blockSize: 64 * KiB,
    put: (data, offset) => file.write(data, offset),
    finish: () => file.write(footer, alignUp(size, SECTOR)),
  };
}

function dynamicWriter(file: ResizableDisk, size: number, footer: Buffer): ImageWriter {
  const blocks = Math.ceil(size / BLOCK_SIZE);
  const tableOffset = FOOTER.size + HEADER.size;
  const tableSize = alignUp(blocks * ENTRY_SIZE, SECTOR);
  const table = tableWriter(file, tableOffset, tableSize, 'BE');
  const bitmap = Buffer.alloc(bitmapSize(BLOCK_SIZE), 0xff);
  let end = tableOffset + tableSize;

  return {
    blockSize: BLOCK_SIZE,
    async put(data, offset) {
      for (let done = 0; done < data.length; done += BLOCK_SIZE) {
        const at = alignUp(end + bitmap.length, PAGE);
        await file.write(bitmap, at - bitmap.length);
        await file.write(data.subarray(done, done + BLOCK_SIZE), at);
        await table.set((offset + done) / BLOCK_SIZE, (at - bitmap.length) / SECTOR);
        end = at + BLOCK_SIZE;
      }
    },
    async finish() {
      await table.finish();
      await file.write(footer, end);
      const header = HEADER.write(Buffer.alloc(HEADER.size), {
        magic: Buffer.from(HEADER_MAGIC),
        nextOffset: NO_OFFSET,
        tableOffset,
        version: VERSION,
        blocks,
        blockSize: BLOCK_SIZE,
      });
      await file.write(Buffer.concat([footer, seal(HEADER, header)]), 0);
    },
  };
}

function isFixed(options: Record<string, string>): boolean {
  for (const option of Object.entries(options).map((pair) => pair.join('='))) {
    if (OPTIONS.test(option)) continue;
    throw misuse(
      `vhd takes only the options subformat=dynamic|fixed and force_size=on, not ${printable(option)}`,
    );
  }
  return options.subformat === 'fixed';
}

export const statedSectorSize = (): number => SECTOR;

export function footprintOf({ size, options }: WriterSettings): Footprint {
  if (isFixed(options))
    return { blockSize: BLOCK_SIZE, lengthWith: () => alignUp(size, SECTOR) + FOOTER.size };
  const tableEnd = FOOTER.size + HEADER.size + Math.ceil(size / BLOCK_SIZE) * ENTRY_SIZE;
  return {
    blockSize: BLOCK_SIZE,
    lengthWith: (stored) => alignUp(tableEnd, PAGE) + stored * (PAGE + BLOCK_SIZE) + FOOTER.size,
  };
}

export const createWriter: CreateWriter = async ({ file, size, geometry, options, uuid = randomUUID() }) => {
  const fixed = isFixed(options);
  const created = Math.max(0, Math.floor((Date.now() - EPOCH_MS) / 1000));
  const footer = newFooter(size, { type: fixed ? TYPE.fixed : TYPE.dynamic, uuid, created }, geometry);
  return (fixed ? fixedWriter : dynamicWriter)(file, size, footer);
};
