// What a log's records change in the tables as they are now.
//
// An entry is replaced only while it holds what its record replaced, under an L1 entry that still leads to its table.
// Otherwise a commit has stored it already, or another program has changed it: QEMU leaves the log's bit set where it
// opens an image to read and only later writes, as `qemu-img commit` does to a base.
import type { Disk } from '../../../disk/disk.js';
import { readBytes } from '../../../disk/io.js';
import { POINTER_SIZE } from '../layout.js';
import { readEntry, readPointer, writeEntry } from '../metadata/entry.js';
import { geometryOf, type Geometry, type Header } from '../metadata/header.js';
import type { Item } from './records.js';

/** New bytes for L1 and L2 entries, by their offset in the file. */
export type TableChanges = Map<number, Buffer>;

function isSamePointer(a: Buffer, b: Buffer): boolean {
  const [one, other] = [readPointer(a, 0), readPointer(b, 0)];
  return one.host === other.host && (one.copied === other.copied || one.host === 0);
}

/** The log has an entry as we would write it, without any reserved bits. */
function isSameEntry(stored: Buffer, logged: Buffer, geometry: Geometry): boolean {
  if (stored.equals(logged)) return true;
  const plain = Buffer.alloc(logged.length);
  try {
    writeEntry(plain, 0, readEntry(stored, 0, geometry), geometry);
  } catch {
    return false;
  }
  return plain.equals(logged);
}

/** The items must lie within the file. */
export async function tableChanges(file: Disk, header: Header, items: Item[]): Promise<TableChanges> {
  const geometry = geometryOf(header);
  const { clusterSize, entrySize } = geometry;
  const changes: TableChanges = new Map();

  /** Returns the offset of the table that the following entries may go into, or 0. */
  async function link({ offset, length, bytes }: Item): Promise<number> {
    const index = (offset - header.l1Offset) / POINTER_SIZE;
    if (length !== POINTER_SIZE || !Number.isInteger(index) || index < 0 || index >= header.l1Entries)
      return 0;
    const [wanted, replaced] = [bytes!.subarray(0, length), bytes!.subarray(length)];
    const current = changes.get(offset) ?? (await readBytes(file, offset, length, 'the L1 table'));
    if (!isSamePointer(current, wanted)) {
      if (!isSamePointer(current, replaced)) return 0;
      changes.set(offset, wanted);
    }
    return readPointer(wanted, 0).host;
  }

  async function replace(table: number, { offset, length, bytes }: Item): Promise<void> {
    if (offset < table || offset + length > table + clusterSize || offset % entrySize || length % entrySize)
      return;
    const stored = await readBytes(file, offset, length, 'an L2 table');
    for (let at = 0; at < length; at += entrySize) {
      const current = changes.get(offset + at) ?? stored.subarray(at, at + entrySize);
      if (isSameEntry(current, bytes!.subarray(length + at, length + at + entrySize), geometry))
        changes.set(offset + at, bytes!.subarray(at, at + entrySize));
    }
  }

  let table = 0;
  for (const item of items) {
    if (item.kind === 'table') table = await link(item);
    else if (item.kind === 'entries' && table !== 0) await replace(table, item);
  }
  return changes;
}
