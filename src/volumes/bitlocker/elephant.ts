// The Elephant diffuser of Vista and Windows 7. After AES-CBC, two passes mix each sector's 32-bit words, and a
// pad that depends on the sector's offset is XORed in. No library that may be linked here has it.
import { createCipheriv, type Cipher } from 'node:crypto';
import { withBuffer } from '../../disk/buffers.js';
import type { Disk } from '../../disk/disk.js';
import { DecryptedDisk } from '../../disk/encrypted.js';
import type { SectorCipher } from '../../disk/sector-cipher.js';

const PAD = 32;

function rotated(word: number, bits: number): number {
  return (word << bits) | (word >>> (32 - bits));
}

/** Each word gets two later ones added. They are carried in variables, for speed. */
function undoDiffuserB(words: Int32Array, first: number, count: number): void {
  const mask = count - 1;
  let w0 = words[first]!,
    w1 = words[first + 1]!,
    w2 = words[first + 2]!,
    w3 = words[first + 3]!;
  for (let step = 0; step < 3 * count; step += 4) {
    const at = first + (step & mask);
    const next = first + ((step + 4) & mask);
    const w4 = words[next]!,
      w5 = words[next + 1]!,
      w6 = words[next + 2]!,
      w7 = words[next + 3]!;
    words[at] = (w0 + (w2 ^ w5)) | 0;
    words[at + 1] = (w1 + (w3 ^ rotated(w6, 10))) | 0;
    words[at + 2] = (w2 + (w4 ^ w7)) | 0;
    words[at + 3] = (w3 + (w5 ^ rotated(words[first + ((step + 8) & mask)]!, 25))) | 0;
    w0 = w4;
    w1 = w5;
    w2 = w6;
    w3 = w7;
  }
}

/** Each word gets two earlier ones added: `back2` is the word that lies two before the current four. */
function undoDiffuserA(words: Int32Array, first: number, count: number): void {
  const end = first + count;
  let back1 = words[end - 1]!,
    back2 = words[end - 2]!,
    back3 = words[end - 3]!,
    back4 = words[end - 4]!,
    back5 = words[end - 5]!;
  for (let round = 0; round < 5; round++) {
    for (let at = first; at < end; at += 4) {
      const w0 = (words[at]! + (back2 ^ rotated(back5, 9))) | 0;
      const w1 = (words[at + 1]! + (back1 ^ back4)) | 0;
      const w2 = (words[at + 2]! + (w0 ^ rotated(back3, 13))) | 0;
      const w3 = (words[at + 3]! + (w1 ^ back2)) | 0;
      back5 = back1;
      words[at] = back4 = w0;
      words[at + 1] = back3 = w1;
      words[at + 2] = back2 = w2;
      words[at + 3] = back1 = w3;
    }
  }
}

/** `count`, the words in a sector, is a power of two. */
function undiffuse(words: Int32Array, count: number, pads: Int32Array): void {
  for (let first = 0, pad = 0; first < words.length; first += count, pad += 8) {
    undoDiffuserB(words, first, count);
    undoDiffuserA(words, first, count);
    for (let lane = 0; lane < 8; lane += 2) {
      const even = pads[pad + lane]!,
        odd = pads[pad + lane + 1]!;
      for (let at = first + lane; at < first + count; at += 8) {
        words[at]! ^= even;
        words[at + 1]! ^= odd;
      }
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
    const words = new Int32Array(into.buffer, into.byteOffset, into.length / 4);
    undiffuse(words, sectorSize >> 2, this.#padsOf(offset, into.length / sectorSize));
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
