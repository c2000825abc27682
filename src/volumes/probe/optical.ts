// ISO 9660 and UDF. Both announce themselves in a row of descriptors from 32 KiB on.
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import { struct } from '../../base/struct.js';
import { KiB } from '../../base/units.js';
import { hasMagic } from '../../disk/sample.js';
import { paddedText, type VolumeProbe } from './volume.js';

const FIRST_DESCRIPTOR = 32 * KiB;
const DESCRIPTOR_SIZE = 2 * KiB;
const DESCRIPTOR = struct('LE', {
  type: [0, 'u8'],
  standard: [1, 5],
  label: [40, 32],
  blocks: [80, 'u32'],
  blockSize: [128, 'u16'],
});
const PRIMARY = 1;

const UDF_TAG = struct('LE', { id: [0, 'u16'], block: [12, 'u32'] });
const UDF_ANCHOR = struct('LE', { length: [16, 'u32'], firstBlock: [20, 'u32'] });
const UDF_ANCHOR_BLOCK = 256;
const UDF_TAGS = { anchor: 2, logicalVolume: 6 };
const UDF_LABEL = struct('LE', { bits: [84, 'u8'], text: [85, 126], length: [211, 'u8'] });

async function udfLabel(volume: Disk): Promise<string | undefined> {
  for (const blockSize of [2 * KiB, 512, KiB, 4 * KiB]) {
    const anchor = await readBytes(volume, UDF_ANCHOR_BLOCK * blockSize, UDF_ANCHOR.size, 'the anchor');
    const tag = UDF_TAG.read(anchor);
    if (tag.id !== UDF_TAGS.anchor || tag.block !== UDF_ANCHOR_BLOCK) continue;
    const { length, firstBlock } = UDF_ANCHOR.read(anchor);
    const row = await readBytes(
      volume,
      firstBlock * blockSize,
      Math.min(length, 64 * KiB),
      'the descriptors',
    );
    for (let at = 0; at < row.length; at += blockSize) {
      if (UDF_TAG.read(row, at).id !== UDF_TAGS.logicalVolume) continue;
      const label = UDF_LABEL.read(row, at);
      const text = label.text.subarray(0, Math.max(0, label.length - 1));
      return paddedText(text, label.bits === 16 ? 'utf-16be' : 'latin1');
    }
  }
  return undefined;
}

/** A disc that is both counts as UDF, which is what systems mount. */
export const optical: VolumeProbe = (head) => {
  const row = [];
  for (let at = FIRST_DESCRIPTOR; at + DESCRIPTOR_SIZE <= head.length; at += DESCRIPTOR_SIZE) {
    row.push(DESCRIPTOR.read(head, at));
  }
  // Otherwise the row belongs to a disc that starts a little further on.
  if (!['CD001', 'BEA01'].some((name) => hasMagic(head, name, FIRST_DESCRIPTOR + 1))) return undefined;
  if (row.some(({ standard }) => hasMagic(standard, 'NSR0'))) {
    return { type: 'udf', name: 'UDF', readLabel: udfLabel };
  }
  const primary = row.find(({ type, standard }) => type === PRIMARY && hasMagic(standard, 'CD001'));
  if (!primary) return undefined;
  const size = primary.blocks * primary.blockSize;
  return { type: 'iso9660', name: 'ISO 9660', label: paddedText(primary.label), size };
};
