// A LUKS header, and the clear bytes of the data that it describes.
import { unsupported } from '../../base/error.js';
import { alignDown } from '../../base/units.js';
import { concat, slice } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { DecryptedDisk } from '../../disk/encrypted.js';
import { readBytes } from '../../disk/io.js';
import { hasMagic } from '../../disk/sample.js';
import { gap } from '../gap.js';
import { cipherOf } from './cipher.js';
import type { LuksHeader } from './header.js';
import { materialSize } from './key-slots.js';
import { readLuks1 } from './luks1.js';
import { readLuks2 } from './luks2.js';

export async function readLuksHeader(disk: Disk): Promise<LuksHeader> {
  const head = await readBytes(disk, 0, 8, 'the LUKS header');
  if (hasMagic(head, 'LUKS\xba\xbe\0\x01')) return readLuks1(disk);
  if (hasMagic(head, 'LUKS\xba\xbe\0\x02')) return readLuks2(disk);
  throw unsupported('it has no header of LUKS 1 or 2');
}

/** Whether the data would lie over the header's own key slots, and so must be on another disk. */
export function overlapsData({ dataOffset, slots }: LuksHeader): boolean {
  return dataOffset === 0 || slots.some((slot) => slot.offset + materialSize(slot) > dataOffset);
}

/** How many clear bytes `data` holds. */
export function presentSize({ dataOffset, dataSize = Infinity, sectorSize }: LuksHeader, data: Disk): number {
  return alignDown(Math.max(0, Math.min(dataSize, data.size - dataOffset)), sectorSize);
}

export function decrypted(header: LuksHeader, key: Buffer, data: Disk): { disk: Disk; gaps?: string } {
  const size = presentSize(header, data);
  const { dataOffset, dataSize = size } = header;
  const disk = new DecryptedDisk(
    slice(data, dataOffset, size),
    cipherOf(header.cipher, key, { ...header, size }),
  );
  if (dataSize <= size) return { disk };
  const gaps = `only ${size} of its ${dataSize} bytes are there`;
  return { disk: concat([disk, gap(dataSize - size, gaps)]), gaps };
}

export function luksFacts({ uuid, label, cipher, slots }: LuksHeader): [string, string][] {
  return [
    ['UUID', uuid],
    ...(label ? [['Label', label] as [string, string]] : []),
    ['Cipher', cipher],
    ['Key slots', `${slots.length}`],
  ];
}
