// Disks whose guest does what a test asks. It occupies the first three sectors, but for the partition table.
import { fileURLToPath } from 'node:url';
import { assemble } from '../../examples/support/guest.js';

const PARTITION_TABLE = [446, 510];

function step(kind, { fill = 0, count = 0, lba = 0 }) {
  const bytes = Buffer.alloc(16);
  bytes.set([kind, fill]);
  bytes.writeUInt16LE(count, 2);
  bytes.writeUInt32LE(lba, 4);
  return bytes;
}

/** Prints the text at the start of a sector, up to 32 bytes of it, as a line. */
export const print = (lba) => step(1, { lba });
export const printChs = (cylinder, head, sector) =>
  step(2, { fill: head, count: ((cylinder & 0xff) << 8) | ((cylinder >> 8) << 6) | sector });
/** Fills a sector with a letter. */
export const write = (lba, letter) => step(3, { lba, fill: letter.charCodeAt(0) });
export const trim = (bus, lba, count) => step(bus === 'ide' ? 4 : 5, { lba, count });
export const awaitPowerButton = () => step(6, {});

let program;

/** Puts the guest and up to 31 steps on `disk`, and returns that. */
export function withGuest(disk, steps) {
  program ??= assemble(fileURLToPath(new URL('scripted-guest.s', import.meta.url)));
  const table = Buffer.from(disk.subarray(...PARTITION_TABLE));
  Buffer.concat([program, ...steps], 3 * 512).copy(disk);
  table.copy(disk, PARTITION_TABLE[0]);
  return disk;
}
