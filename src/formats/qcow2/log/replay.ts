// Opening an image whose writer and keeper both died, or lost their power or their drive.
//
// Records are taken in order, up to the first whose data has not all arrived: a later entry may build on it. After a
// kill that is all of them. After a power cut, those that are left out were never flushed.
import { crc32 } from 'node:zlib';
import { isZero, withBuffer } from '../../../disk/buffers.js';
import type { Disk, WritableDisk } from '../../../disk/disk.js';
import { pause, readPadded } from '../../../disk/io.js';
import { Marks } from '../../../disk/marks.js';
import { damaged } from '../../../base/error.js';
import { alignDown, alignUp, MiB, SECTOR } from '../../../base/units.js';
import { AUTOCLEAR, POINTER_SIZE } from '../layout.js';
import type { HeaderStore } from '../metadata/header-store.js';
import type { Header } from '../metadata/header.js';
import { logPlaceOf } from '../metadata/log-place.js';
import { LOG_FORMAT, MOST_WITNESSED, readRecords, type Item } from './records.js';
import { tableChanges, type TableChanges } from './table-changes.js';

const SECTORS_PAGE = 32;

/** How many records, from the first on, a writer could have made for this file. None may change the header. */
function countPlausible(records: Item[][], file: Disk, header: Header): number {
  let witnessed = 0;
  for (const [index, items] of records.entries()) {
    for (const { offset, length } of items) {
      witnessed += length;
      if (offset < 1 << header.clusterBits || offset + length > file.size || witnessed > MOST_WITNESSED)
        return index;
    }
  }
  return records.length;
}

/** Whether each of the sectors holds data. */
async function areFilled(file: Disk, start: number, end: number): Promise<boolean> {
  for (; start < end; start += MiB) {
    await pause();
    const filled = await withBuffer(Math.min(MiB, end - start), async (bytes) => {
      await readPadded(file, bytes, start);
      for (let at = 0; at < bytes.length; at += SECTOR) if (isZero(bytes, at, at + SECTOR)) return false;
      return true;
    });
    if (!filled) return false;
  }
  return true;
}

/** How many records, from the first on, have all their data. They are gone through backwards, as `blanked` acts. */
async function countArrived(file: Disk, records: Item[][]): Promise<number> {
  const excused = new Marks(Math.log2(SECTOR), SECTORS_PAGE);
  let count = records.length;
  for (let index = count - 1; index >= 0; index--) {
    for (const { kind, offset, length } of records[index]!) {
      if (kind === 'blanked') excused.mark(offset, offset + length);
      if (kind !== 'filled') continue;
      const end = alignUp(offset + length, SECTOR);
      for (let start = alignDown(offset, SECTOR); start < end && count > index;) {
        const run = excused.runAt(start, end);
        if (!run.marked && !(await areFilled(file, start, run.end))) count = index;
        start = run.end;
      }
    }
  }
  return count;
}

/** No crash leaves a log that does not fit its file, since the file grew durably first. Only a repair gets past one. */
async function readChanges(file: Disk, header: Header, repairing = false): Promise<TableChanges> {
  const { offset, length } = logPlaceOf(header);
  const log = Buffer.alloc(length);
  await readPadded(file, log, offset);
  const records = readRecords(log, LOG_FORMAT, crc32);
  const impossible = records.splice(countPlausible(records, file, header));
  if (!repairing && (impossible.length > 0 || offset + length > file.size)) {
    throw damaged(
      'its write log does not fit the file, which may be truncated; vdmount check -r all keeps what fits',
    );
  }
  return tableChanges(file, header, records.slice(0, await countArrived(file, records)).flat());
}

/** For a reader: the file's tables as a replay would leave them. The header must have a log. */
export async function asReplayed(file: Disk, header: Header): Promise<Disk> {
  const changes = await readChanges(file, header);
  return {
    size: file.size,
    async read(into, start) {
      await file.read(into, start);
      for (let at = alignDown(start, 2 * POINTER_SIZE); at < start + into.length; at += POINTER_SIZE)
        changes
          .get(at)
          ?.subarray(Math.max(0, start - at))
          .copy(into, Math.max(0, at - start));
    },
    extents: (offset, length) => file.extents(offset, length),
    willRead: file.willRead?.bind(file),
    close: async () => {},
  };
}

/** For a writer: stores the log's entries, and voids it. Its clusters are left as leaks, of which the header warns. */
export async function replay(file: WritableDisk, store: HeaderStore, repairing: boolean): Promise<void> {
  const changes = await readChanges(file, store.header, repairing);
  await file.flush();
  for (const [offset, bytes] of changes) await file.write(bytes, offset);
  await file.flush();
  await store.setFields({ autoclear: store.header.autoclear & ~AUTOCLEAR.writeLog });
}
