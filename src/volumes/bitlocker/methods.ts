// BitLocker's ciphers. A sector's IV comes from where it is stored.
import { damaged, unsupported } from '../../base/error.js';
import type { Disk } from '../../disk/disk.js';
import { DecryptedDisk } from '../../disk/encrypted.js';
import { SectorCipher } from '../../disk/sector-cipher.js';
import { ElephantDisk } from './elephant.js';
import type { VolumeKey } from './protectors.js';

const FIRST_METHOD = 0x8000;
const METHODS = (['Elephant', 'CBC', 'XTS'] as const).flatMap((mode) =>
  [128, 256].map((bits) => ({ mode, bits })),
);
/** Elephant's second key starts here, whatever the length of the first. */
const PAD_KEY_AT = 32;

export function methodName(method: number): string | undefined {
  const known = METHODS[method - FIRST_METHOD];
  return known && `AES-${known.bits}-${known.mode === 'Elephant' ? 'CBC with Elephant' : known.mode}`;
}

/** All of `stored` as if each of its sectors were encrypted. */
export function decrypted(stored: Disk, { method, bytes }: VolumeKey, sectorSize: number): Disk {
  const known = METHODS[method - FIRST_METHOD];
  if (!known) throw unsupported(`BitLocker's method 0x${method.toString(16)} is not supported`);
  const { mode, bits } = known;
  function keyAt(at: number, length: number): Buffer {
    if (at + length > bytes.length) throw damaged("the volume's key is too short for its cipher");
    return bytes.subarray(at, at + length);
  }
  const key = keyAt(0, mode === 'XTS' ? bits / 4 : bits / 8);
  if (mode === 'XTS')
    return new DecryptedDisk(stored, new SectorCipher({ name: `aes-${bits}-xts`, key, sectorSize }));
  const ivCipher = { name: `aes-${bits}-ecb`, key };
  const cbc = new SectorCipher({ name: `aes-${bits}-cbc`, key, sectorSize, ivStep: sectorSize, ivCipher });
  if (mode === 'CBC') return new DecryptedDisk(stored, cbc);
  return new ElephantDisk(stored, cbc, keyAt(PAD_KEY_AT, bits / 8));
}
