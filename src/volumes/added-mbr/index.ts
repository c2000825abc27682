// The disk that --add-mbr shows, made of the disk that is stored: see layout.ts.
import { SECTOR } from '../../base/units.js';
import { concat, fromBytes, pieced, readOnly, slice, zeros } from '../../disk/compose.js';
import type { Disk, WritableDisk } from '../../disk/disk.js';
import { clearRange, readBytes } from '../../disk/io.js';
import { readFirstSector } from '../partitions/mbr.js';
import { bootDisk, inNoFile } from './boot-disk.js';
import { diskSizeOf, labelAt, labelOf, NOTES, tableAt, type Layout } from './layout.js';

/** For a volume that takes no writes. */
export function withAnnex(volume: Disk, layout: Layout, table: Buffer): Disk {
  const parts = [
    readOnly(volume),
    zeros(tableAt(layout) - volume.size),
    { ...fromBytes(table), extents: inNoFile },
    zeros(labelAt(layout) - tableAt(layout) - SECTOR),
    fromBytes(labelOf(layout)),
  ];
  return concat(parts);
}

/** `stored` has just been given the room. The label comes last, and only it makes the rest an annex. */
export async function writeAnnex(stored: WritableDisk, layout: Layout, table: Buffer): Promise<void> {
  await clearRange(stored, layout.volumeSize, stored.size);
  await stored.write(table, tableAt(layout));
  await stored.flush();
  await stored.write(labelOf(layout), labelAt(layout));
  await stored.flush();
}

/** It is writable if `stored` is. */
export function shownDisk(stored: Disk, layout: Layout): Disk {
  const { start, bootSectors, bootCopy } = layout;
  const length = bootSectors * SECTOR;
  const places = length === 0 ? [] : bootCopy === 0 ? [0] : [0, bootCopy * SECTOR];
  const mends = places.map((at, index) => {
    const notes = slice(stored, labelAt(layout) + NOTES.at + index * NOTES.size, NOTES.size);
    return { at, disk: bootDisk(slice(stored, at, length), notes, layout) };
  });
  return pieced(diskSizeOf(layout), [stored], (offset) => {
    const at = offset - start * SECTOR;
    if (at < 0) return { disk: stored, at: tableAt(layout) + offset, length: -at };
    const next = mends.find((mend) => at < mend.at + length);
    if (next && at >= next.at) return { disk: next.disk, at: at - next.at, length: next.at + length - at };
    return { disk: stored, at, length: (next?.at ?? tableAt(layout)) - at };
  });
}

/** Whether the table still has the volume as its one partition, so that the volume makes sense without it. */
export async function isStillOneVolume(stored: Disk, layout: Layout): Promise<boolean> {
  const slots = readFirstSector(await readBytes(stored, tableAt(layout), SECTOR, 'the partition table'));
  return Array.isArray(slots) && slots.length === 1 && slots[0]!.start === layout.start;
}
