// Apple's encryption of a DMG, a sparse image or a raw disk. A sparse bundle uses it for each band.
import { createHmac } from 'node:crypto';
import { damaged } from '../../base/error.js';
import { alignUp } from '../../base/units.js';
import { slice } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { DecryptedDisk } from '../../disk/encrypted.js';
import { SectorCipher } from '../../disk/sector-cipher.js';
import type { Unlock } from '../opener.js';
import type { InnerFile, WrapperOpener } from '../wrapper.js';
import { readHeader, unwrapKeys, type Header } from './header.js';

const AES_BLOCK = 16;

/** AES-CBC. The cipher runs with an IV of zeros, and each block's own is XORed in afterwards. */
class DecryptedFile extends DecryptedDisk {
  constructor(
    stored: Disk,
    cipher: SectorCipher,
    private readonly ivKey: Buffer,
  ) {
    super(stored, cipher);
  }

  protected override async readSectors(into: Buffer, offset: number): Promise<void> {
    await super.readSectors(into, offset);
    const { sectorSize } = this.cipher;
    const number = Buffer.alloc(4);
    for (let at = 0; at < into.length; at += sectorSize) {
      number.writeUInt32BE(((offset + at) / sectorSize) >>> 0);
      const iv = createHmac('sha1', this.ivKey).update(number).digest('binary');
      for (let index = 0; index < AES_BLOCK; index++) into[at + index]! ^= iv.charCodeAt(index);
    }
  }
}

export interface UnlockedFile extends Pick<Header, 'size' | 'dataAt' | 'blockSize'> {
  facts: [name: string, value: string][];
  /** The whole blocks of `stored`, numbered from its start. */
  decrypted(stored: Disk): Disk;
}

export async function unlockFile(file: Disk, unlock: Unlock): Promise<UnlockedFile> {
  const header = await readHeader(file);
  const keys = await unlock(async ({ passphrases }) => {
    for (const passphrase of passphrases) {
      const unwrapped = await unwrapKeys(header, passphrase);
      if (unwrapped) return unwrapped;
    }
    return undefined;
  });
  const { size, dataAt, blockSize, keyBits } = header;
  const cipher = new SectorCipher({
    name: `aes-${keyBits}-cbc`,
    key: keys.key,
    sectorSize: blockSize,
    ivStep: 0,
  });
  const facts: UnlockedFile['facts'] = [['encryption', `AES-${keyBits}`]];
  return {
    size,
    dataAt,
    blockSize,
    facts,
    decrypted: (stored) => new DecryptedFile(stored, cipher, keys.ivKey),
  };
}

async function openFile(file: Disk, unlock: Unlock): Promise<Pick<InnerFile, 'file' | 'facts'>> {
  const { size, dataAt, blockSize, facts, decrypted } = await unlockFile(file, unlock);
  const length = alignUp(size, blockSize);
  if (dataAt + length > file.size)
    throw damaged('its encrypted data lies past the end of the file, which may be truncated');
  return { file: slice(decrypted(slice(file, dataAt, length)), 0, size), facts };
}

export async function unwrap({ file, name, sibling, unlock }: WrapperOpener): Promise<InnerFile> {
  return {
    ...(await openFile(file, unlock)),
    name,
    decrypted: true,
    // Each segment of a DMG is encrypted on its own.
    sibling: async (path) => (await openFile(await sibling(path), unlock)).file,
  };
}
