// Finds the checksums in a sound file, so that the fuzzer can mend them and get past them.
// A seal covers the bytes from `start` to `end`.
import { createHash } from 'node:crypto';
import { crc32, inflateSync } from 'node:zlib';
import crc32c from 'crc-32/crc32c.js';
import { aff4Seals } from './aff4-seals.js';
import { raidSeals } from './raid-seals.js';

const total = (bytes) => bytes.reduce((sum, byte) => sum + byte, 0);

const vhd = (length, field) => (_, start) => ({
  start,
  end: start + length,
  mend: (bytes) =>
    bytes.writeInt32BE(
      ~total(bytes.subarray(start, start + length).fill(0, field, field + 4)),
      start + field,
    ),
});

const vhdx = (lengthAt) => (sound, start) => {
  const end = start + lengthAt(sound, start);
  const mend = (bytes) => bytes.writeInt32LE(crc32c.buf(bytes.subarray(start, end).fill(0, 4, 8)), start + 4);
  return { start, end, mend };
};

function gpt(sound, start) {
  const table = sound.readUInt32LE(start + 72) * 512;
  const mend = (bytes) => {
    const header = bytes.subarray(start, start + 92);
    const length = header.readUInt32LE(80) * header.readUInt32LE(84);
    header.writeUInt32LE(crc32(bytes.subarray(table, table + length)), 88);
    header.writeUInt32LE(crc32(header.fill(0, 16, 20)), 16);
  };
  return { start: Math.min(start, table), end: Math.max(start + 92, table + 16_384), mend };
}

function tar(_, at) {
  const start = at - 257;
  const mend = (bytes) => {
    const header = bytes.subarray(start, start + 512).fill(' ', 148, 156);
    header.write(`${total(header).toString(8).padStart(6, '0')}\0`, 148);
  };
  return { start, end: start + 512, mend };
}

/** The header is the end of the file, and the start header holds its CRC. */
function sevenZip(sound) {
  const mend = (bytes) => {
    bytes.writeUInt32LE(crc32(bytes.subarray(32 + sound.readUInt32LE(12))), 28);
    bytes.writeUInt32LE(crc32(bytes.subarray(12, 32)), 8);
  };
  return { start: 0, end: sound.length, mend };
}

/** The records of a qcow2's write log, found by its header extension. */
function writeLog(sound) {
  const extension = sound.subarray(0, 1024).indexOf('vdml');
  if (extension < 0) return [];
  const seals = [];
  for (let at = sound.readUInt32BE(extension + 20) + 512; sound.readUInt32BE(at + 4) > 0;) {
    const [start, end] = [at, (at += sound.readUInt32BE(at + 4))];
    seals.push({
      start,
      end,
      mend: (bytes) => bytes.writeUInt32BE(crc32(bytes.subarray(start + 4, end)), start),
    });
  }
  return seals;
}

const luks2 = (_, start) => ({
  start,
  end: start + 16_384,
  mend(bytes) {
    const copy = bytes.subarray(start, start + 16_384).fill(0, 448, 512);
    createHash('sha256').update(copy).digest().copy(copy, 448);
  },
});

/** A copy of BitLocker's metadata is followed by its CRC. Vista counts its length in bytes. */
function bitLockerCopy(sound, start) {
  const end = start + sound.readUInt16LE(start + 8) * (sound[start + 10] === 1 ? 1 : 16);
  return {
    start,
    end: end + 8,
    mend: (bytes) => bytes.writeUInt32LE(crc32(bytes.subarray(start, end)), end + 4),
  };
}

const usedSpace = (length, field) => (_, start) => ({
  start,
  end: start + length,
  mend: (bytes) =>
    bytes.writeUInt32LE(
      crc32(bytes.subarray(start, start + length).fill(0, field, field + 4)),
      start + field,
    ),
});

const BY_MAGIC = {
  '-FVE-FS-': bitLockerCopy,
  'FVE-EOW\0': usedSpace(72, 36),
  'FVE-EOWBM': usedSpace(512, 56),
  'FVE-EOWBR': usedSpace(512, 32),
  LUKS: luks2,
  SKUL: luks2,
  conectix: vhd(512, 64),
  cxsparse: vhd(1024, 36),
  head: vhdx(() => 4096),
  regi: vhdx(() => 65_536),
  loge: vhdx((sound, start) => sound.readUInt32LE(start + 8)),
  'EFI PART': gpt,
  ustar: tar,
};

/** Calls `found` with each place after `start`, and the Adler-32 up to there, until it returns true. */
function adlers(bytes, start, found) {
  for (let [at, low, high] = [start, 1, 0]; at + 4 <= bytes.length; at++) {
    if (found(at, high * 65_536 + low)) return;
    low = (low + bytes[at]) % 65_521;
    high = (high + low) % 65_521;
  }
}

/** EWF's records are each followed by their Adler-32, and often by the next record. */
function adlerSeals(sound, starts) {
  const seals = [];
  for (const start of starts) {
    adlers(sound.subarray(0, start + 2048), start, (at, sum) => {
      if (at < start + 4 || sound.readUInt32LE(at) !== sum) return false;
      const mend = (bytes) => adlers(bytes, start, (end, sum) => end === at && bytes.writeUInt32LE(sum, at));
      seals.push({ start, end: at + 4, mend });
      return starts.add(at + 4).add(Math.ceil((at + 4) / 16) * 16);
    });
  }
  return seals;
}

/** `starts` are where the parser has read. `texts` are the zlib streams that begin there. */
export function findSeals(sound, starts) {
  const seals = sound.toString('latin1', 0, 3) === 'EVF' ? adlerSeals(sound, starts) : [];
  if (sound.toString('latin1', 0, 3) === '7z\xbc') seals.push(sevenZip(sound));
  if (sound.toString('latin1', 0, 3) === 'QFI') seals.push(...writeLog(sound));
  for (const [magic, seal] of Object.entries(BY_MAGIC)) {
    for (let at = -1; (at = sound.indexOf(magic, at + 1)) >= 0;) {
      if (at % 512 === (magic === 'ustar' ? 257 : 0)) seals.push(seal(sound, at));
    }
  }
  seals.push(...aff4Seals(sound), ...raidSeals(sound, starts));
  const texts = [...starts].flatMap((start) => {
    try {
      const { buffer, engine } = inflateSync(sound.subarray(start), { info: true });
      return [{ start, room: engine.bytesWritten, content: Buffer.from(buffer) }];
    } catch {
      return [];
    }
  });
  return { seals, texts };
}
