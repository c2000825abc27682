// LVM's RAID volumes. Each image has a small volume beside it, in which the kernel records the image's state.
import { damaged, unsupported } from '../../base/error.js';
import { struct, type RecordOf } from '../../base/struct.js';
import { KiB, SECTOR } from '../../base/units.js';
import { isZero } from '../../disk/buffers.js';
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import type { Range } from '../../disk/salvage.js';
import { hasMagic } from '../../disk/sample.js';
import { assemble, RESHAPE_UNDER_WAY, tooFew } from '../raid/array.js';
import { allFrom, writtenRanges } from '../raid/bitmap.js';
import { newestOf } from '../raid/members.js';
import { asFault, rangeOf, striped, type Part } from '../raid/part.js';
import { chunkOf, typeOf, type Scope } from './scope.js';
import type { Section } from './text.js';

const SUPERBLOCK = struct('LE', {
  features: [4, 'u32'],
  count: [8, 'u32'],
  role: [12, 'u32'],
  events: [16, 'u64'],
  failed: [24, 8],
  rebuiltSectors: [32, 'big'],
  syncedSectors: [40, 'big'],
  level: [48, 'u32'],
  layout: [52, 'u32'],
  chunkSectors: [56, 'u32'],
});
/** Follows if `features` says so. */
const EXTENSION = struct('LE', {
  flags: [60, 'u32'],
  dataSector: [96, 'u64'],
  moreFailed: [120, 24],
  incompatible: [144, 'u32'],
});
const BITMAP_AT = 4 * KiB;
const EXTENDED = 1;
const RESHAPING = 1;
const ALL_SECTORS = 2n ** 64n - 1n;

type ImageSuperblock = RecordOf<typeof SUPERBLOCK> & RecordOf<typeof EXTENSION> & { disk: Disk };

/** Nothing if the image has never been in the array, or its state cannot be read. */
async function readSuperblock({ disk }: Part): Promise<ImageSuperblock | undefined> {
  const bytes = await readBytes(disk, 0, SECTOR, 'a RAID superblock').catch(
    (error: unknown) => void asFault(error),
  );
  if (!bytes || !hasMagic(bytes, 'DmRd')) return undefined;
  const block = SUPERBLOCK.read(bytes);
  return { disk, ...block, ...EXTENSION.read(block.features & EXTENDED ? bytes : Buffer.alloc(SECTOR)) };
}

function hasFailed({ failed, moreFailed }: ImageSuperblock, role: number): boolean {
  return (((Buffer.concat([failed, moreFailed])[role >> 3] ?? 0) >> (role & 7)) & 1) === 1;
}

function isCurrent(block: ImageSuperblock, role: number, newest: ImageSuperblock): boolean {
  return (
    !hasFailed(newest, role) &&
    block.role === role &&
    block.events + 1 >= newest.events &&
    block.rebuiltSectors === ALL_SECTORS
  );
}

/**
 * The superblock does not say whether the array was stopped cleanly, but a clean stop clears the bitmap. An array that
 * runs without a member keeps its marks for that member's return, so there they tell nothing.
 */
async function unsyncedIn({
  disk,
  events,
  syncedSectors,
  failed,
  moreFailed,
}: ImageSuperblock): Promise<Range[]> {
  const written = isZero(failed) && isZero(moreFailed) ? await writtenRanges(disk, BITMAP_AT, events) : [];
  return [...written, ...allFrom(Number(syncedSectors) * SECTOR)];
}

export async function raid0Segment(segment: Section, scope: Scope): Promise<Part> {
  const count = segment.number('stripe_count');
  const names = segment.list(segment.has('raids') ? 'raids' : 'raid0_lvs').map(String);
  const imageNames = names.length === 2 * count ? names.filter((_, index) => index % 2 === 1) : names;
  if (count === 0 || imageNames.length !== count)
    throw damaged(`a segment lacks some of its ${count} stripes`);
  const images: Part[] = [];
  for (const name of imageNames) images.push(await scope.part(name));
  return striped(images, chunkOf(segment, 'stripe_size'));
}

export async function raidSegment(segment: Section, scope: Scope): Promise<Part> {
  const names = segment.list('raids').map(String);
  const images: { part: Part; block?: ImageSuperblock; isNew: boolean }[] = [];
  for (let at = 0; at + 1 < names.length; at += 2) {
    const part = await scope.part(names[at + 1]!);
    const image = scope.volume(names[at + 1]!);
    // An image that is split off, and may come back, stays listed. All that LVM notes of that is to show it.
    const block = image.hasFlag('VISIBLE') ? undefined : await readSuperblock(await scope.part(names[at]!));
    images.push({ part, block, isNew: image.hasFlag('REBUILD') });
  }
  const blocks = images.flatMap(({ block }) => block ?? []);
  if (blocks.length === 0) throw tooFew(images.map(() => undefined));
  const newest = newestOf(
    blocks,
    ({ events }) => events,
    (block) => images.filter((_, role) => hasFailed(block, role)).length,
  );
  const { level, layout } = newest;
  if (newest.flags & RESHAPING) throw unsupported(RESHAPE_UNDER_WAY);
  if (newest.incompatible) throw unsupported('its RAID superblock has unknown features');
  const chunk = level === 1 ? 0 : chunkOf(segment, 'stripe_size');
  const isAsListed =
    level === 1 || (newest.count === images.length && newest.chunkSectors * SECTOR === chunk);
  const listedLevel = Number.parseInt(typeOf(segment).slice('raid'.length));
  // The kernel runs RAID 4 as a layout of RAID 5.
  if (!isAsListed || (level !== listedLevel && !(level === 5 && listedLevel === 4))) {
    throw damaged(
      'LVM and the kernel describe its RAID differently, as they do in the middle of a conversion',
    );
  }
  const spare = segment.number('reshape_count', 0) * scope.extent;
  const legSize = Math.max(0, Math.min(...images.map(({ part }) => part.disk.size)) - spare);
  const legs = images.map(({ part, block, isNew }, role) =>
    block && !isNew && isCurrent(block, role, newest)
      ? rangeOf(part, block.dataSector * SECTOR, legSize)
      : undefined,
  );
  return assemble({ level, layout, chunk, legs, legSize, unsynced: await unsyncedIn(newest) });
}
