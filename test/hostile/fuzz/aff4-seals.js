// The zip's CRCs of an AFF4 volume's stored segments. Mending them lets changes reach the parsers behind.
import { crc32 } from 'node:zlib';

const CENTRAL = 'PK\x01\x02';

export function aff4Seals(sound) {
  if (!sound.subarray(0, 64).includes('container.description')) return [];
  const seals = [];
  for (let at = -1; (at = sound.indexOf(CENTRAL, at + 1)) >= 0;) {
    const [crcAt, header] = [at + 16, sound.readUInt32LE(at + 42)];
    const start = header + 30 + sound.readUInt16LE(header + 26) + sound.readUInt16LE(header + 28);
    const end = start + sound.readUInt32LE(at + 20);
    const mend = (bytes) => bytes.writeUInt32LE(crc32(bytes.subarray(start, end)), crcAt);
    // A seal's range must include what it writes, so that the fuzzer can undo it.
    seals.push({ start, end: crcAt + 4, mend });
  }
  return seals;
}
