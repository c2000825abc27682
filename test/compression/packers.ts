import { execFileSync } from 'node:child_process';
import { noise } from '../support/data.js';

/** What a shell command makes of `input`. */
export const pack = (command, input) => execFileSync('sh', ['-c', command], { input, maxBuffer: 2 ** 28 });

const u32 = (...values) => Buffer.from(Uint32Array.from(values).buffer);

/** zstd's seekable format. Debian has no program for it, but `zstd` makes each frame, and its checksum. */
export function seekableZstd(bytes, frameSize, { checksums = 'frames' } = {}) {
  const [frames, entries] = [[], []];
  for (let at = 0, last; at < bytes.length; at += frameSize) {
    const plain = bytes.subarray(at, at + frameSize);
    if (!last?.plain.equals(plain)) last = { plain, checked: pack('zstd -1', plain) };
    const { checked } = last;
    // A frame's checksum is its last four bytes, and a flag in its fifth.
    frames.push(checksums === 'frames' ? checked : flipped(checked.subarray(0, -4), 4));
    entries.push(
      u32(frames.at(-1).length, plain.length),
      ...(checksums === 'table' ? [checked.subarray(-4)] : []),
    );
  }
  const footer = [u32(frames.length), Buffer.from([checksums === 'table' ? 0x80 : 0]), u32(0x8f92eab1)];
  const table = Buffer.concat([...entries, ...footer]);
  return Buffer.concat([...frames, u32(0x184d2a5e, table.length), table]);
}

/** Quick to compress, yet no two sectors are alike: each starts with some noise. */
export function quickDisk(length, seed = 1) {
  const [bytes, marks] = [Buffer.alloc(length, `disk ${seed} `), noise(Math.ceil(length / 512) * 16, seed)];
  for (let sector = 0; sector * 512 < length; sector++)
    marks.copy(bytes, sector * 512, sector * 16, sector * 16 + 16);
  return bytes;
}

export function flipped(bytes, at) {
  const copy = Buffer.from(bytes);
  copy[at < 0 ? copy.length + at : Math.floor(at)] ^= 4;
  return copy;
}
