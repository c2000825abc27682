// The types of segment.
import { damaged, unsupported } from '../../base/error.js';
import { zeros } from '../../disk/compose.js';
import { absent, rangeOf, striped, type Part } from '../raid/part.js';
import { cachedSegment } from './cache.js';
import { mirrorSegment } from './mirror.js';
import { raid0Segment, raidSegment } from './raid.js';
import { areasOf, chunkOf, sizeOf, typeOf, type Scope } from './scope.js';
import type { Section } from './text.js';
import { thinSegment } from './thin.js';

async function stripedSegment(segment: Section, scope: Scope): Promise<Part> {
  const count = segment.number('stripe_count');
  const list = segment.list('stripes');
  if (list.length !== 2 * count || segment.number('extent_count') % count !== 0) {
    throw damaged(`a segment does not divide into its ${count} stripes`);
  }
  const areas = await areasOf(list, sizeOf(segment, scope) / count, scope);
  return count === 1 ? areas[0]! : striped(areas, chunkOf(segment, 'stripe_size'));
}

const BUILDERS = new Map<string, (segment: Section, scope: Scope) => Part | Promise<Part>>([
  ['striped', stripedSegment],
  ['mirror', mirrorSegment],
  ['raid0', raid0Segment],
  ['raid0_meta', raid0Segment],
  ['thin', thinSegment],
  ['cache', cachedSegment],
  ['zero', (segment, scope) => ({ disk: zeros(sizeOf(segment, scope)), members: [] })],
  [
    'error',
    (segment, scope) => absent(sizeOf(segment, scope), 'LVM has given up a part whose disk was lost'),
  ],
]);

/** What the user can do, on copies of the disks, about a type that is not read. */
const REMEDIES = new Map([
  ['writecache', 'lvconvert --splitcache'],
  ['integrity', 'lvconvert --raidintegrity n'],
]);

export async function buildSegment(segment: Section, scope: Scope): Promise<Part> {
  const type = typeOf(segment);
  const build = BUILDERS.get(type) ?? (type.startsWith('raid') ? raidSegment : undefined);
  if (!build) {
    const remedy = REMEDIES.has(type)
      ? `; on copies of the disks, ${REMEDIES.get(type)} removes that layer`
      : '';
    throw unsupported(`LVM ${type} volumes are not supported${remedy}`);
  }
  const part = await build(segment, scope);
  // A RAID that has been reshaped counts the room which it kept for that.
  return segment.has('reshape_count') ? part : rangeOf(part, 0, sizeOf(segment, scope));
}
