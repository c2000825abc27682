// 2MG, the Apple II emulators' container: a header, and the sectors in the order that it names.
import { damaged, unsupported } from '../../base/error.js';
import { struct } from '../../base/struct.js';
import { SECTOR } from '../../base/units.js';
import { slice } from '../../disk/compose.js';
import { readBytes } from '../../disk/io.js';
import { hasMagic } from '../../disk/sample.js';
import type { Image, Opener } from '../format.js';

const HEADER = struct('LE', {
  magic: [0, 4],
  order: [12, 'u32'],
  blocks: [20, 'u32'],
  dataAt: [24, 'u32'],
  length: [28, 'u32'],
});
const HEADER_SIZE = 64;
const ORDERS = ['DOS 3.3 order', 'ProDOS order'];

export async function open({ file }: Opener): Promise<Image> {
  const header = HEADER.read(await readBytes(file, 0, HEADER_SIZE, 'the header'));
  if (!hasMagic(header.magic, '2IMG')) throw damaged('this is not a 2MG image');
  const variant = ORDERS[header.order];
  if (!variant)
    throw unsupported(
      'this 2MG image holds no plain sectors: convert it to a raw image first, with CiderPress',
    );
  // Some writers leave these two empty.
  const [at, length] = [header.dataAt || HEADER_SIZE, header.length || header.blocks * SECTOR];
  if (at < HEADER_SIZE || length === 0) throw damaged('its 2MG header places no sectors');
  if (at + length > file.size) throw damaged('this 2MG image is truncated');
  return { disk: slice(file, at, length), variant };
}
