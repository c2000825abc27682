// How long a new image's file would be.
import type { Disk } from '../../disk/disk.js';
import { misuse } from '../../base/error.js';
import { pause } from '../../disk/io.js';
import { alignDown, alignUp, SECTOR } from '../../base/units.js';
import { newHeader } from '../../formats/qcow2/create/empty.js';
import { bitmapsSize, fullyAllocatedSize } from '../../formats/qcow2/create/measure.js';
import { requireKeysUsed } from '../../open/keys.js';
import { withSession, type OpenOptions } from '../../open/session.js';
import { allocatedDisk } from '../../open/allocation.js';
import { bitmapsOf, openInput, type SnapshotChoice } from '../input.js';
import { sectorsOf } from './sector-size.js';
import { writerOf, type TargetSettings } from './target.js';

interface Measures {
  /** Enough for the conversion. */
  required: number;
  /** With every block written. */
  fullyAllocated: number;
  /** What the bitmaps would add, where both images can hold some. */
  bitmaps?: number;
}

async function storedBytes(disk: Disk, clusterSize: number, signal: AbortSignal): Promise<number> {
  let [total, counted] = [0, 0];
  for await (const { offset, length, kind } of disk.extents(0, disk.size)) {
    await pause(signal);
    if (kind !== 'data') continue;
    const start = Math.max(counted, alignDown(offset, clusterSize));
    counted = alignUp(offset + length, clusterSize);
    total += counted - start;
  }
  return total;
}

/** `source` is an image to convert, or the size of an empty one. No data is read. */
export function measure(
  source: string | number,
  settings: TargetSettings,
  options: OpenOptions & { load?: SnapshotChoice; roundUp?: number } = {},
): Promise<Measures> {
  const { format, qcow2, backing, preallocation } = settings;
  return withSession(options, async (session) => {
    const layer =
      typeof source === 'string'
        ? await openInput(session, source, options, { command: 'measure' })
        : undefined;
    await requireKeysUsed(session);
    const size = alignUp(layer?.disk.size ?? Number(source), options.roundUp ?? SECTOR);
    if (format === 'raw') return { required: size, fullyAllocated: size };
    if (format !== 'qcow2') {
      const { footprintOf } = await writerOf(format);
      if (!footprintOf) throw misuse(`the length of ${format} files depends on how well the data compresses`);
      const sectorSize = layer && (await sectorsOf(layer)).size;
      const { blockSize, lengthWith } = footprintOf({ size, sectorSize, options: settings.options ?? {} });
      const stored = layer
        ? await storedBytes(await allocatedDisk(layer, { asQemu: true }), blockSize, session.signal)
        : 0;
      return {
        required: lengthWith(stored / blockSize),
        fullyAllocated: lengthWith(Math.ceil(size / blockSize)),
      };
    }

    const header = newHeader({ ...qcow2, size });
    const clusterSize = 1 << header.clusterBits;
    const whole = alignUp(size, clusterSize);
    let stored = 0;
    // Nothing is known of a new base, so every cluster may differ from it.
    if (preallocation === 'falloc' || preallocation === 'full' || (layer && backing)) stored = whole;
    else if (layer)
      stored = await storedBytes(await allocatedDisk(layer, { asQemu: true }), clusterSize, session.signal);
    const found = layer && header.version > 2 ? await bitmapsOf(layer) : undefined;
    const fullyAllocated = fullyAllocatedSize(header);
    const bitmaps = found && bitmapsSize(found.bitmaps, header);
    return { required: fullyAllocated - whole + stored, fullyAllocated, bitmaps };
  });
}
