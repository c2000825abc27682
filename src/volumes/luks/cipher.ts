// dm-crypt's names of ciphers and hashes, in OpenSSL's terms.
import { createHash, getCiphers } from 'node:crypto';
import { unsupported } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { SECTOR } from '../../base/units.js';
import { SectorCipher } from '../../disk/sector-cipher.js';

/** The IV `plain` has 32 bits, so it equals `plain64` only this far. */
const PLAIN_SECTORS = 2 ** 32;

/** The sectors that a cipher will be given. */
interface CipherSectors {
  sectorSize: number;
  firstIv: number;
  /** Of them all, in bytes. */
  size: number;
}

export function digestWith(hash: string, ...parts: Buffer[]): Buffer {
  try {
    return parts.reduce((sum, part) => sum.update(part), createHash(hash)).digest();
  } catch {
    throw unsupported(`it uses the hash ${printable(hash)}, which Node.js lacks`);
  }
}

/** Throws ENOTSUP for one that OpenSSL lacks, such as Serpent or Twofish. */
export function cipherOf(
  spec: string,
  key: Buffer,
  { sectorSize, firstIv, size }: CipherSectors,
): SectorCipher {
  const lacking = unsupported(
    `it uses the cipher ${printable(spec)} with ${8 * key.length} bits, which Node.js lacks`,
  );
  const [, block, mode, iv, ivHash] =
    /^(\w+)-(xts|cbc|ecb)(?:-(plain|plain64|essiv)(?::([\w-]+))?)?$/.exec(spec) ?? [];
  function named(bytes: number, how: string): string {
    const name = `${block}-${8 * bytes}-${how}`;
    if (!getCiphers().includes(name)) throw lacking;
    return name;
  }
  if (!mode || (!iv && mode !== 'ecb') || (iv === 'essiv' && !ivHash)) throw lacking;
  if (iv === 'plain' && firstIv + size / SECTOR > PLAIN_SECTORS)
    throw unsupported(`it uses the cipher ${printable(spec)} on more than 2 TiB`);
  const ivKey = iv === 'essiv' ? digestWith(ivHash!, key) : undefined;
  return new SectorCipher({
    name: named(mode === 'xts' ? key.length / 2 : key.length, mode),
    ...{ key, sectorSize, firstIv },
    // IVs count sectors of 512 bytes, whatever the cipher's own.
    ivStep: sectorSize / SECTOR,
    ivCipher: ivKey && { name: named(ivKey.length, 'ecb'), key: ivKey },
  });
}
