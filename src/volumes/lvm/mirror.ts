// LVM's older mirrors, which `pvmove` uses too. The first leg is the volume; a log says where the others agree with it.
import { struct } from '../../base/struct.js';
import { SECTOR } from '../../base/units.js';
import { readBytes } from '../../disk/io.js';
import type { Range } from '../../disk/salvage.js';
import { assemble } from '../raid/array.js';
import { markedRanges } from '../raid/bitmap.js';
import { asFault, without, type Part } from '../raid/part.js';
import { areasOf, chunkOf, sizeOf, type Scope } from './scope.js';
import type { Section } from './text.js';

const LOG = struct('LE', { magic: [0, 'u32'], version: [4, 'u32'], regions: [8, 'u64'] });
const LOG_MAGIC = 0x4d695272;
const BITS_AT = 2 * SECTOR;

/** Where the legs may differ. Nothing if that is not known, as when the log was kept in memory. */
async function unsyncedRanges(segment: Section, scope: Scope): Promise<Range[] | undefined> {
  if (!segment.has('mirror_log')) return undefined;
  const { disk } = await scope.part(segment.text('mirror_log'));
  const region = chunkOf(segment, 'region_size');
  const { magic, version, regions } = LOG.read(await readBytes(disk, 0, SECTOR, 'its log'));
  return magic === LOG_MAGIC && version === 2 ? markedRanges(disk, BITS_AT, regions, region, 0) : undefined;
}

export async function mirrorSegment(segment: Section, scope: Scope): Promise<Part> {
  const legSize = sizeOf(segment, scope);
  const areas = await areasOf(segment.list('mirrors'), legSize, scope);
  // Once `pvmove` has copied a segment, writes go to its new place alone.
  if (segment.has('extents_moved')) {
    return segment.number('extents_moved') === segment.number('extent_count') ? areas.at(-1)! : areas[0]!;
  }
  const unsynced = await unsyncedRanges(segment, scope).catch((error: unknown) => void asFault(error));
  const legs = areas.map((area, index) => {
    if (scope.wasAway(area)) return undefined;
    return index === 0
      ? area
      : unsynced && without(area, unsynced, 'its first leg is missing, and the others lag behind');
  });
  return assemble({ level: 1, legs, legSize });
}
