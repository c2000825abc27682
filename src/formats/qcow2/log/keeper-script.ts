// What the keeper does when the writer has died, so that QEMU finds every acknowledged write.
//
// It is a whole program that loads no file of ours, since the package may have been upgraded or removed by then. It
// need not look whether data has arrived: it shares the writer's open file, and with it the page cache and its errors.
// It may be killed at any step, and then the next opening replays the log again.
import type * as fs from 'node:fs';
import type { crc32 } from 'node:zlib';
import { HEADER } from '../layout.js';
import type { LogPlace } from '../metadata/log-place.js';
import { LOG_FORMAT, readRecords } from './records.js';

interface Orders extends LogPlace {
  format: typeof LOG_FORMAT;
  /** The header's byte that holds the log's bit, and no other that is set. */
  bitAt: number;
}

/** Only its source is used, so it may use nothing but its arguments and Node's globals. */
function replay(
  fd: number,
  { readSync, writeSync, fdatasyncSync }: typeof fs,
  checksum: typeof crc32,
  parse: typeof readRecords,
  { offset, length, format, bitAt }: Orders,
): void {
  const log = Buffer.alloc(length);
  readSync(fd, log, 0, length, offset);
  let items = parse(log, format, checksum).flat();
  try {
    if (items.length > 0) fdatasyncSync(fd);
  } catch {
    // The data may be lost, and no later sync would say so.
    items = [];
  }
  for (const item of items)
    if (item.bytes && writeSync(fd, item.bytes, 0, item.length, item.offset) < item.length) return;
  writeSync(fd, Buffer.alloc(1), 0, 1, bitAt);
  fdatasyncSync(fd);
}

/** The source of a function that takes the image's descriptor. */
export function keeperScript(place: LogPlace): string {
  const orders: Orders = { ...place, format: LOG_FORMAT, bitAt: HEADER.offsetOf('autoclear') };
  const tools = `require('node:fs'), require('node:zlib').crc32, ${readRecords.toString()}`;
  return `(fd) => (${replay.toString()})(fd, ${tools}, ${JSON.stringify(orders)})`;
}
