// The Elephant diffuser of Vista and Windows 7. After AES-CBC, two passes mix each sector's 32-bit words, and a
// pad that depends on the sector's offset is XORed in. No library that may be linked here has it.
import { createCipheriv, type Cipher } from 'node:crypto';
import { withBuffer } from '../../disk/buffers.js';
import type { Disk } from '../../disk/disk.js';
import { DecryptedDisk } from '../../disk/encrypted.js';
import type { SectorCipher } from '../../disk/sector-cipher.js';

const PAD = 32;

const rotated = (word: number, bits: number): number => (word << bits) | (word >>> (32 - bits));

/** A sector has a power of two of words, so a mask wraps an index around. */
function undiffuse(words: Int32Array): void {
  const last = words.length - 1;
  for (let round = 0; round < 3; round++) {
    for (let at = 0; at < last; at += 4) {
      words[at]! += words[at + 2]! ^ words[(at + 5) & last]!;
      words[at + 1]! += words[at + 3]! ^ rotated(words[(at + 6) & last]!, 10);
      words[at + 2]! += words[(at + 4) & last]! ^ words[(at + 7) & last]!;
      words[at + 3]! += words[(at + 5) & last]! ^ rotated(words[(at + 8) & last]!, 25);
    }
  }
  for (let round = 0; round < 5; round++) {
    for (let at = 0; at < last; at += 4) {
      words[at]! += words[(at - 2) & last]! ^ rotated(words[(at - 5) & last]!, 9);
      words[at + 1]! += words[(at - 1) & last]! ^ words[(at - 4) & last]!;
      words[at + 2]! += words[at]! ^ rotated(words[(at - 3) & last]!, 13);
      words[at + 3]! += words[at + 1]! ^ words[(at - 2) & last]!;
    }
  }
}

export class ElephantDisk extends DecryptedDisk {
  readonly #padCipher: Cipher;

  constructor(stored: Disk, cbc: SectorCipher, padKey: Buffer) {
    super(stored, cbc);
    this.#padCipher = createCipheriv(`aes-${8 * padKey.length}-ecb`, padKey, null);
  }

  protected override async readSectors(into: Buffer, offset: number): Promise<void> {
    if (into.byteOffset % 4 !== 0) {
      return withBuffer(into.length, async (aligned) => {
        await this.readSectors(aligned, offset);
        aligned.copy(into);
      });
    }
    await super.readSectors(into, offset);
    const { sectorSize } = this.cipher;
    const count = into.length / sectorSize;
    const pads = this.#padsOf(offset, count);
    for (let sector = 0; sector < count; sector++) {
      const words = new Int32Array(into.buffer, into.byteOffset + sector * sectorSize, sectorSize / 4);
      undiffuse(words);
      for (let at = 0; at < words.length; at++) words[at]! ^= pads[sector * 8 + (at & 7)]!;
    }
  }

  /** Each is its sector's offset encrypted twice, the second time with the top bit set. */
  #padsOf(offset: number, count: number): Int32Array {
    const blocks = new Uint32Array((count * PAD) / 4);
    for (let at = 0; at < blocks.length; at += 8, offset += this.cipher.sectorSize) {
      blocks[at] = blocks[at + 4] = offset;
      blocks[at + 1] = blocks[at + 5] = offset / 2 ** 32;
      blocks[at + 7] = 2 ** 31;
    }
    const pads = this.#padCipher.update(blocks);
    return new Int32Array(pads.buffer, pads.byteOffset, blocks.length);
  }
}
