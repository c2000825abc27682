// The header of LUKS1.
import { struct } from '../../base/struct.js';
import { SECTOR } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import { paddedText } from '../probe/volume.js';
import { checked, type KeySlot, type LuksHeader } from './header.js';

const HEADER = struct('BE', {
  cipher: [8, 32],
  mode: [40, 32],
  hash: [72, 32],
  dataSector: [104, 'u32'],
  keyLength: [108, 'u32'],
  digest: [112, 20],
  salt: [132, 32],
  iterations: [164, 'u32'],
  uuid: [168, 40],
});
const SLOT = struct('BE', {
  state: [0, 'u32'],
  iterations: [4, 'u32'],
  salt: [8, 32],
  sector: [40, 'u32'],
  stripes: [44, 'u32'],
});
const SLOTS = 8;
const ACTIVE = 0x00ac71f3;

export async function readLuks1(disk: Disk): Promise<LuksHeader> {
  const bytes = await readBytes(disk, 0, HEADER.size + SLOTS * SLOT.size, 'the LUKS header');
  const fields = HEADER.read(bytes);
  const { keyLength } = fields;
  const cipher = `${paddedText(fields.cipher)}-${paddedText(fields.mode)}`;
  const hash = paddedText(fields.hash);
  const slots = Array.from({ length: SLOTS }, (_, index) => SLOT.read(bytes, HEADER.size + index * SLOT.size))
    .filter(({ state }) => state === ACTIVE)
    .map(({ iterations, salt, sector, stripes }): KeySlot => ({
      kdf: { type: 'pbkdf2', hash, iterations, salt },
      offset: sector * SECTOR,
      ...{ cipher, cipherKeyLength: keyLength, keyLength, stripes, stripeHash: hash },
    }));
  return checked({
    ...{ version: 1, cipher, slots, sectorSize: SECTOR, firstIv: 0 },
    uuid: paddedText(fields.uuid),
    dataOffset: fields.dataSector * SECTOR,
    digest: {
      kdf: { type: 'pbkdf2', hash, iterations: fields.iterations, salt: fields.salt },
      value: fields.digest,
    },
  });
}
