// A new VDI. The blocks are stored in the order that they come, so each `put` is one write.
import { randomUUID } from 'node:crypto';
import { misuse } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { tableWriter } from '../table-writer.js';
import { SECTOR } from '../../base/units.js';
import type { CreateWriter, Footprint, WriterSettings } from '../writer.js';
import { BLOCK_SIZE, ENTRY_SIZE, newHeader, planFor, TYPE } from './layout.js';

function isStatic(options: Record<string, string>): boolean {
  for (const [key, value] of Object.entries(options)) {
    if (key === 'static' && /^(on|off|yes|no|true|false)$/.test(value)) continue;
    throw misuse(`vdi takes only the option static=on|off, not ${printable(`${key}=${value}`)}`);
  }
  return /^(on|yes|true)$/.test(options.static ?? '');
}

export const statedSectorSize = (): number => SECTOR;

export function footprintOf({ size, options }: WriterSettings): Footprint {
  const [fixed, { dataOffset, blocks }] = [isStatic(options), planFor(size)];
  return {
    blockSize: BLOCK_SIZE,
    lengthWith: (stored) => dataOffset + (fixed ? blocks : stored) * BLOCK_SIZE,
  };
}

export const createWriter: CreateWriter = async ({ file, size, geometry, options, uuid = randomUUID() }) => {
  const fixed = isStatic(options);
  const plan = planFor(size);
  const map = tableWriter(file, plan.mapOffset, plan.blocks * ENTRY_SIZE, 'LE');
  let storedBlocks = 0;
  if (fixed) for (; storedBlocks < plan.blocks; storedBlocks++) await map.set(storedBlocks, storedBlocks);

  return {
    blockSize: BLOCK_SIZE,
    async put(data, offset) {
      await file.write(data, plan.dataOffset + (fixed ? offset : storedBlocks * BLOCK_SIZE));
      for (let done = 0; !fixed && done < data.length; done += BLOCK_SIZE) {
        await map.set((offset + done) / BLOCK_SIZE, storedBlocks++);
      }
    },
    async finish() {
      await map.finish();
      await file.resize(plan.dataOffset + storedBlocks * BLOCK_SIZE);
      const type = fixed ? TYPE.fixed : TYPE.dynamic;
      await file.write(
        newHeader(plan, { type, storedBlocks, uuid, modificationUuid: randomUUID() }, geometry),
        0,
      );
    },
  };
};
