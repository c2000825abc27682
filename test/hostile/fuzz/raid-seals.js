// The checksums of Linux RAID, LVM and dynamic disks.
import { crc32 } from 'node:zlib';
import crc32c from 'crc-32/crc32c.js';

/** `block` starts with a superblock of either version. */
export function mendRaid(block) {
  const [field, length] =
    block[4] === 0 ? [152, 4096] : [216, Math.min(4096, 256 + 2 * block.readUInt32LE(220))];
  const words = Buffer.concat([block.fill(0, field, field + 4).subarray(0, length)], 4096);
  let sum = 0;
  for (let at = 0; at < words.length; at += 4) sum += words.readUInt32LE(at);
  block.writeUInt32LE((sum + Math.floor(sum / 2 ** 32)) % 2 ** 32, field);
}

const lvmSum = (bytes) => ~crc32(bytes, ~0xf597a6cf >>> 0);

function mendLvmText(area) {
  area.writeInt32LE(lvmSum(area.subarray(area.readUInt32LE(40)).subarray(0, area.readUInt32LE(48))), 56);
  area.writeInt32LE(lvmSum(area.subarray(4, 512)), 0);
}

const mendByteSum = (sector) =>
  sector.writeUInt32BE(
    sector.fill(0, 8, 12).reduce((sum, byte) => sum + byte),
    8,
  );

/** As [magic, its offset in a sector, the length that is sealed, how]. */
const BY_MAGIC = [
  ['\xfc\x4e\x2b\xa9', 0, 4096, mendRaid],
  ['LABELONE', 0, 512, (label) => label.writeInt32LE(lvmSum(label.subarray(20)), 16)],
  [' LVM2 x[5A%r0N*>', 4, 8192, mendLvmText],
  ['PRIVHEAD', 0, 512, mendByteSum],
  ['TOCBLOCK', 0, 512, mendByteSum],
];
const MAP_SALTS = [160774, 121107, 9031977, 595846735];

/** `starts` are where the parser has read. */
export function raidSeals(sound, starts) {
  const seals = [];
  const seal = (start, length, mend) =>
    seals.push({ start, end: start + length, mend: (bytes) => mend(bytes.subarray(start, start + length)) });
  for (const [magic, skip, length, mend] of BY_MAGIC) {
    for (let at = -1; (at = sound.indexOf(magic, at + 1, 'latin1')) >= 0;)
      if (at % 512 === skip) seal(at - skip, length, mend);
  }
  for (const start of sound.includes('LABELONE') ? starts : []) {
    const sum = (block) => ~crc32c.buf(block.subarray(4, 4096));
    const salt = start + 4096 <= sound.length && sum(sound.subarray(start)) ^ sound.readInt32LE(start);
    if (MAP_SALTS.includes(salt)) seal(start, 4096, (block) => block.writeInt32LE(sum(block) ^ salt));
  }
  return seals;
}
