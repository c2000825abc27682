// Builds the VHDX images that qemu-img cannot: differencing ones, 4 KiB sectors and pending logs.
import crc32c from 'crc-32/crc32c.js';
import { KiB, MiB } from '../../src/base/units.js';

export const [LOG, METADATA, TABLE] = [MiB, 2 * MiB, 3 * MiB];
export const HEADERS = [64 * KiB, 128 * KiB];
export const REGION_TABLES = [192 * KiB, 256 * KiB];

const hex = (text) => Buffer.from(text, 'hex');
export const u32 = (...values) => Buffer.from(Uint32Array.from(values).buffer);
export const u64 = (...values) => Buffer.from(BigUint64Array.from(values, BigInt).buffer);
const join = (parts, length = undefined) =>
  Buffer.concat(
    parts.map((part) => Buffer.from(part)),
    length,
  );
export const guidOf = (id) =>
  [4, 2, 2, 2, 6].map((length) => Buffer.alloc(length, id).toString('hex')).join('-');

function seal(bytes) {
  bytes.writeInt32LE(crc32c.buf(bytes.fill(0, 4, 8)), 4);
  return bytes;
}

export function reseal(image) {
  for (const at of HEADERS) seal(image.subarray(at, at + 4 * KiB));
  for (const at of REGION_TABLES) seal(image.subarray(at, at + 64 * KiB));
  return image;
}

function locator(values) {
  const texts = Object.entries(values).map((pair) => pair.map((text) => Buffer.from(text, 'utf16le')));
  let at = 20 + texts.length * 12;
  const entries = texts.map(([key, value]) => {
    const entry = u32(at, at + key.length, key.length | (value.length << 16));
    at += key.length + value.length;
    return entry;
  });
  return join([
    hex('b7ef4ab09ed1814ab78925b8e9445913'),
    u32(texts.length << 16),
    ...entries,
    ...texts.flat(),
  ]);
}

/**
 * An image with blocks of 1 MiB. `blocks` maps an index to a state, to a block's bytes, or to
 * `{ bytes, sectors }` for a partial block. `link` holds the parent locator's keys.
 */
export function vhdx(size, blocks, { id = 1, sector = 512, link = undefined } = {}) {
  const head = Buffer.alloc(4 * MiB);
  head.write('vhdxfile');
  HEADERS.forEach((at, index) => {
    join([
      'head',
      u32(0),
      u64(index + 1),
      Buffer.alloc(32, id),
      Buffer.alloc(16),
      u32(0x10000, MiB),
      u64(LOG),
    ]).copy(head, at);
  });
  const regions = [
    ...[hex('6677c22d23f600429d64115e9bfd4a08'), u64(TABLE), u32(MiB, 1)],
    ...[hex('06a27c8b90479a4bb8fe575f050f886e'), u64(METADATA), u32(MiB, 1)],
  ];
  for (const at of REGION_TABLES) join(['regi', u32(0, 2, 0), ...regions]).copy(head, at);
  const items = Object.entries({
    '3767a1ca36fa434db3b633f0aa44e76b': u32(MiB, link ? 2 : 0),
    '2442a52f1bcd7648b2115dbed83bf4b8': u64(size),
    ab12cabee6b2234593efc309e000c746: Buffer.alloc(16, 0xd1),
    '1dbf41816fa90947ba47f233a8faab5f': u32(sector),
    c748a3cd5d4471449cc9e9885251c556: u32(4096),
    ...(link && { '2d5fd3a80bb34d45abf7d3d84834ab0c': locator(link) }),
  });
  join(['metadata', u32(items.length << 16)]).copy(head, METADATA);
  items.forEach(([guid, bytes], index) => {
    join([hex(guid), u32(64 * KiB + index * 16, bytes.length, 4)]).copy(head, METADATA + 32 + index * 32);
    bytes.copy(head, METADATA + 64 * KiB + index * 16);
  });

  const stored = [];
  const store = (entry, state, bytes) =>
    u64((3 + stored.push(bytes)) * MiB + state).copy(head, TABLE + entry * 8);
  const perChunk = (2 ** 23 * sector) / MiB;
  const bitmaps = [];
  for (const [key, block] of Object.entries(blocks)) {
    const [index, chunk] = [Number(key), Math.floor(Number(key) / perChunk)];
    if (typeof block === 'number') head[TABLE + (index + chunk) * 8] = block;
    else if (!block.sectors) store(index + chunk, 6, block);
    else {
      const bytes = Buffer.alloc(MiB, 'junk');
      store(index + chunk, 7, bytes);
      if (!bitmaps[chunk]) store(chunk * (perChunk + 1) + perChunk, 6, (bitmaps[chunk] = Buffer.alloc(MiB)));
      for (const within of block.sectors) {
        const bit = (index % perChunk) * (MiB / sector) + within;
        bitmaps[chunk][bit >> 3] |= 1 << (bit & 7);
        block.bytes.copy(bytes, within * sector, within * sector, (within + 1) * sector);
      }
    }
  }
  return reseal(Buffer.concat([head, ...stored]));
}

/** Puts an entry into the log and marks the log as pending. A write is `[offset, 4 KiB or a count of zeros]`. */
export function logEntry(
  image,
  { at, tail = at, sequence, writes = [], guid = 7, flushed = image.length, last = flushed },
) {
  const descriptors = writes.flatMap(([offset, content]) => [
    ...(typeof content === 'number'
      ? ['zero', u32(0), u64(content)]
      : ['desc', content.subarray(4092), content.subarray(0, 8)]),
    u64(offset, sequence),
  ]);
  const sectors = writes
    .filter(([, content]) => typeof content !== 'number')
    .map(([, content]) => join(['data', u32(sequence / 2 ** 32), content.subarray(8, 4092), u32(sequence)]));
  const front = Math.ceil((64 + writes.length * 32) / 4096) * 4096;
  const header = [
    'loge',
    u32(0, front + sectors.length * 4096, tail),
    u64(sequence, writes.length),
    Buffer.alloc(16, guid),
    u64(flushed, last),
  ];
  const entry = seal(join([join([...header, ...descriptors], front), ...sectors]));
  for (let done = 0; done < entry.length; done += 4096)
    entry.copy(image, LOG + ((at + done) % MiB), done, done + 4096);
  for (const start of HEADERS) image.fill(7, start + 48, start + 64);
  return reseal(image);
}
