// Making EWF files: with ewfacquire, and field by field where the ewfacquire of Debian 12 cannot.
import { createHash } from 'node:crypto';
import { closeSync, openSync, readdirSync, readFileSync, writeFileSync, writeSync } from 'node:fs';
import { deflateSync } from 'node:zlib';
import { run } from './run.js';

/** Acquires `bytes` as `stem` in the scratch folder `at`, and returns the paths of the segments. */
export async function acquire(at, stem, bytes, ...options) {
  writeFileSync(at(`${stem}-source`), bytes);
  const args = ['-u', '-q', '-c', 'fast', '-S', '1MiB', ...options, '-t', at(stem), at(`${stem}-source`)];
  await run('ewfacquire', args, { env: { LC_ALL: 'C.UTF-8' } });
  const names = readdirSync(at()).filter((name) => name.startsWith(`${stem}.`));
  return names.sort().map((name) => at(name));
}

/** Where the sections of a type are in a version 1 segment: `at` the descriptor, `body` after it. */
export function sectionsOf(path, type) {
  const bytes = readFileSync(path);
  const found = [];
  for (let at = 13; ;) {
    const name = bytes.toString('latin1', at, at + 16).split('\0')[0];
    const end = Number(bytes.readBigUInt64LE(at + 16));
    if (name === type) found.push({ at, body: at + 76, end });
    if (name === 'next' || name === 'done') return found;
    at = end;
  }
}

export function flipByte(path, at) {
  const bytes = readFileSync(path);
  bytes[at] ^= 0x10;
  writeFileSync(path, bytes);
}

/** A record of `length` bytes with little-endian numbers or bytes at the given offsets. */
export function record(length, fields = {}) {
  const bytes = Buffer.alloc(length);
  for (const [at, value] of Object.entries(fields)) {
    if (typeof value === 'bigint') bytes.writeBigUInt64LE(value, +at);
    else if (typeof value === 'number') bytes.writeUInt32LE(value, +at);
    else Buffer.from(value, 'latin1').copy(bytes, +at);
  }
  return bytes;
}

/** `bytes` and their Adler-32, as zlib computes it. */
export const checked = (bytes) =>
  Buffer.concat([bytes, deflateSync(bytes, { level: 0 }).subarray(-4).reverse()]);

/** Writes a version 1 segment section by section. What is skipped stays a hole in the file. */
export function segmentWriter(path, number) {
  const fd = openSync(path, 'w');
  const put = (bytes, at) => writeSync(fd, bytes, 0, bytes.length, at);
  put(record(13, { 0: 'EVF\t\r\n\xff\0\x01', 9: number }), 0);
  const writer = {
    put,
    at: 13,
    section(type, body = Buffer.alloc(0), length = body.length) {
      const { at } = writer;
      put(checked(record(72, { 0: type, 16: BigInt(at + 76 + length), 24: BigInt(76 + length) })), at);
      put(body, at + 76);
      writer.at += 76 + length;
    },
    volume({ chunks, sectorsPerChunk = 64, setId = 'one set' }) {
      const fields = {
        0: 1,
        4: chunks,
        8: sectorsPerChunk,
        12: 512,
        16: BigInt(chunks * sectorsPerChunk),
        64: setId,
      };
      if (number === 1)
        writer.section(
          'header',
          deflateSync(Buffer.from('1\r\nmain\r\nc\te\r\n\x8017\tZo\xeb\r\n', 'latin1')),
        );
      writer.section(number === 1 ? 'volume' : 'data', checked(record(1048, fields)));
    },
    /** `body` is the checked entries. */
    tables(base, body) {
      const header = checked(record(20, { 0: body.length / 4 - 1, 8: BigInt(base) }));
      for (const type of ['table', 'table2']) writer.section(type, Buffer.concat([header, body]));
    },
    end(type) {
      put(checked(record(72, { 0: type, 16: BigInt(writer.at) })), writer.at);
      closeSync(fd);
    },
  };
  return writer;
}

export const entriesOf = (offsets) => checked(Buffer.from(Uint32Array.from(offsets).buffer));

/**
 * An Ex01 segment with one table for each list of chunks. A chunk is `{ stored, flags }` or `{ pattern }`.
 * `closing` are further sections, as `[type, body, flags]`.
 */
export function ex01Segment({
  number = 1,
  last = true,
  sectors,
  first = 0,
  tables,
  closing = [],
  compress = deflateSync,
  setId = 'one set',
}) {
  const parts = [
    record(32, {
      0: `EVF2\r\n\x81\0\x02\x01${compress === deflateSync ? '\x01' : '\x02'}`,
      12: number,
      16: setId,
    }),
  ];
  let [end, previous] = [32, 0];
  const padded = (bytes) => Buffer.concat([bytes], Math.ceil(bytes.length / 16) * 16);
  const section = (type, body = Buffer.alloc(0), flags = 0) => {
    const data = padded(body);
    const fields = {
      0: type,
      4: flags,
      8: BigInt(previous),
      16: BigInt(data.length),
      24: 64,
      28: data.length - body.length,
    };
    parts.push(data, checked(record(60, fields)));
    previous = end + data.length;
    end = previous + 64;
  };
  const text = (tags, values) => compress(Buffer.from(`\ufeff1\nmain\n${tags}\n${values}\n\n`, 'utf16le'));
  section(1, text('sn\tts\tdt\tbp', `S-1\t${sectors}\tf\t512`));
  section(2, text('nt\ttt\ttb\tsb', `一行\x01二行\t1142163845\t${Math.ceil(sectors / 64)}\t64`));
  for (const chunks of tables) {
    let at = end;
    const entries = chunks.map(({ stored = Buffer.alloc(0), flags = 5, pattern }) => {
      const entry = record(16, { 0: pattern ?? BigInt(at), 8: stored.length, 12: flags });
      at += padded(stored).length;
      return entry;
    });
    section(3, Buffer.concat(chunks.flatMap(({ stored }) => (stored ? padded(stored) : []))));
    const header = padded(checked(record(16, { 0: BigInt(first), 8: chunks.length })));
    section(4, Buffer.concat([header, checked(Buffer.concat(entries))]));
    first += chunks.length;
  }
  for (const more of closing) section(...more);
  section(last ? 15 : 13);
  return Buffer.concat(parts);
}

export const digestOf = (algorithm, bytes) => createHash(algorithm).update(bytes).digest();
