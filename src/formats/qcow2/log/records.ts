// The write log as bytes. docs/stored-formats.md describes them.
//
// The log is a sector that says where its live records start, and then a ring. A position counts bytes since the
// log was made, so a record that is left from an earlier lap never passes for a live one.
import { crc32 } from 'node:zlib';

/** Plain data, since the keeper is given it as JSON. */
export const LOG_FORMAT = {
  ringAt: 512,
  /** Of a record: a CRC-32 of the rest, its length, its position. Of an item: its kind, its length, its offset. */
  headSize: 16,
  kinds: ['table', 'entries', 'filled', 'blanked'],
} as const;

/** The most bytes of the file that live records may speak of, and so the most that a replay reads. */
export const MOST_WITNESSED = 2 ** 32;

/** A range of the image file. */
export interface Item {
  /**
   * `table`: the L1 entry of the `entries` that follow. `entries`: a row of L2 entries.
   * `filled`: no sector here is all zeros once its data has arrived.
   * `blanked`: zeros may have been written here since, whatever earlier records say.
   */
  kind: (typeof LOG_FORMAT.kinds)[number];
  offset: number;
  length: number;
  /** Of the first two kinds: what belongs in the range, and then what it replaces. */
  bytes?: Buffer;
}

function writeHead(record: Buffer, at: number, tag: number, length: number, place: number): number {
  record.writeUInt32BE(tag, at);
  record.writeUInt32BE(length, at + 4);
  record.writeUInt32BE(Math.floor(place / 2 ** 32), at + 8);
  return record.writeUInt32BE(place % 2 ** 32, at + 12);
}

export function encodeRecord(items: Item[], position: number): Buffer {
  const { headSize, kinds } = LOG_FORMAT;
  let size: number = headSize;
  for (const { bytes } of items) size += headSize + (bytes?.length ?? 0);
  const record = Buffer.allocUnsafe(size);
  let at = writeHead(record, 0, 0, size, position);
  for (const { kind, offset, length, bytes } of items) {
    at = writeHead(record, at, kinds.indexOf(kind), length, offset);
    if (bytes) at += bytes.copy(record, at);
  }
  record.writeUInt32BE(crc32(record.subarray(4)));
  return record;
}

/** The log's first bytes, for live records from `position` on. */
export function encodeStart(position: number): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(BigInt(position));
  return bytes;
}

/**
 * The live records, up to the first that is not whole.
 * The keeper runs this function's source, so it may use nothing but its arguments and Node's globals.
 */
export function readRecords(log: Buffer, format: typeof LOG_FORMAT, checksum: typeof crc32): Item[][] {
  const { ringAt, headSize, kinds } = format;
  const start = Number(log.readBigUInt64BE());
  const turn = ringAt + (start % (log.length - ringAt));
  const ring = Buffer.concat([log.subarray(turn), log.subarray(ringAt, turn)]);
  const records: Item[][] = [];
  for (let at = 0; at + headSize <= ring.length;) {
    const end = at + ring.readUInt32BE(at + 4);
    if (end < at + headSize || end > ring.length || Number(ring.readBigUInt64BE(at + 8)) !== start + at)
      break;
    if (checksum(ring.subarray(at + 4, end)) !== ring.readUInt32BE(at)) break;
    const items: Item[] = [];
    for (at += headSize; at + headSize <= end;) {
      const [kind, length] = [kinds[ring.readUInt32BE(at)], ring.readUInt32BE(at + 4)];
      if (!kind) return records;
      const offset = Number(ring.readBigUInt64BE(at + 8));
      at += headSize;
      items.push({
        kind,
        offset,
        length,
        bytes: kind === 'table' || kind === 'entries' ? ring.subarray(at, (at += 2 * length)) : undefined,
      });
    }
    if (at !== end) break;
    records.push(items);
  }
  return records;
}
