// Arrays with redundancy, from the members that can be trusted. Levels and layouts have Linux's numbers.
import { damaged, unsupported } from '../../base/error.js';
import { firstWhere } from '../../base/search.js';
import { SECTOR } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { addRange, type Range } from '../../disk/salvage.js';
import { gap } from '../gap.js';
import { mirror } from './fallback.js';
import { PARITY_LAST, rowsOf } from './parity-layouts.js';
import { parityDisk, UNSYNCED } from './parity.js';
import { madeOf, missing, rangeOf, without, type Part } from './part.js';
import { copiesOf, raid10Of } from './raid10.js';

/** RAID 6 has no weights for more. */
export const MAX_MEMBERS = 255;

/** A failed read is tried on each member of each. LVM has two while it adds a leg to a mirror. */
const MAX_NESTING = 2;

export const RESHAPE_UNDER_WAY = 'a reshape is in progress; let Linux finish it on copies of the disks';

export interface RaidArray {
  level: number;
  layout?: number;
  chunk?: number;
  /** By role. One that is missing, stale or half rebuilt is left out. */
  legs: (Part | undefined)[];
  /** How much of each is used. */
  legSize: number;
  /** Where the copies or the parity may be out of step: in a member, or for RAID 10 in the array. */
  unsynced?: Range[];
}

type Assembly = Required<RaidArray> & { present: Part[] };
type ArrayDisk = Pick<Part, 'disk' | 'gaps'>;

export function checkChunk(chunk: number): number {
  if (!(chunk >= SECTOR)) throw damaged(`it claims chunks of ${chunk} bytes`);
  return chunk;
}

export function tooFew(legs: (Part | undefined)[]): Error {
  return missing(
    `it has too few members: ${legs.filter(Boolean).length} of ${legs.length} are there and up to date`,
  );
}

const gapsIn = (parts: Part[]): string[] => parts.flatMap(({ gaps }) => gaps ?? []);

/** `ranges` are in order, and do not overlap. */
function touches(ranges: Range[], at: number, length: number): boolean {
  const next =
    ranges[firstWhere(ranges.length, (index) => ranges[index]!.offset + ranges[index]!.length > at)];
  return next !== undefined && next.offset < at + length;
}

/** Where copies may differ, the first is the array, as it is to Linux. */
function firstOf(copies: Disk[], unsynced: Range[]): Disk {
  const limited = (disk: Disk): Disk =>
    without({ disk, members: [] }, unsynced, 'its copies may differ').disk;
  return mirror(copies.map((disk, index) => (index === 0 ? disk : limited(disk))));
}

function raid1({ legs, present, legSize, unsynced }: Assembly): ArrayDisk {
  if (present.length === 0) throw tooFew(legs);
  const isWhole = (touches(unsynced, 0, legSize) ? present.slice(0, 1) : present).some(({ gaps }) => !gaps);
  const copies = present.map(({ disk }) => disk);
  return { disk: firstOf(copies, unsynced), gaps: isWhole ? undefined : gapsIn(present)[0] };
}

function raid10({ legs, present, legSize, layout, chunk, unsynced }: Assembly): ArrayDisk {
  const raid = raid10Of(layout, legs.length, Math.floor(legSize / checkChunk(chunk)));
  const oneTurn = legs.map((_, index) => raid.placesOf(index).map(({ member }) => legs[member]));
  if (oneTurn.some((holders) => !holders.some(Boolean))) throw tooFew(legs);
  const disks = legs.map((leg) => leg?.disk);
  const disk = firstOf(copiesOf(raid, disks, chunk, gap(Infinity, 'no copy is left')), unsynced);
  const isWhole =
    !touches(unsynced, 0, disk.size) && oneTurn.every((holders) => holders.some((leg) => leg && !leg.gaps));
  return { disk, gaps: isWhole ? undefined : gapsIn(present)[0] };
}

function withParity({ level, layout, chunk, legs, present, legSize, unsynced }: Assembly): ArrayDisk {
  const parities = level === 6 ? 2 : 1;
  if (legs.length <= parities) throw damaged(`it claims RAID ${level} on ${legs.length} members`);
  const lacking = legs.length - present.length;
  if (lacking > parities) throw tooFew(legs);
  const rows = rowsOf(parities, level === 4 ? PARITY_LAST : layout, legs.length);
  const members = legs.map((leg) => leg?.disk);
  const isInStep = (at: number, length: number): boolean => !touches(unsynced, at, length);
  const disk = parityDisk({ members, memberSize: legSize, chunk: checkChunk(chunk), rows, isInStep });
  const gaps = gapsIn(present);
  if (isInStep(0, legSize)) return { disk, gaps: lacking + gaps.length > parities ? gaps[0] : undefined };
  return { disk, gaps: rows.some(({ data }) => data.some((member) => !legs[member])) ? UNSYNCED : gaps[0] };
}

const LEVELS: Record<number, (array: Assembly) => ArrayDisk> = {
  1: raid1,
  4: withParity,
  5: withParity,
  6: withParity,
  10: raid10,
};

export function assemble(array: RaidArray): Part {
  const { level, legSize, layout = 0, chunk = 0 } = array;
  if (!LEVELS[level]) throw unsupported(`RAID level ${level} is not supported`);
  if (array.legs.length > MAX_MEMBERS) throw unsupported(`it has more than ${MAX_MEMBERS} members`);
  const legs = array.legs.map((leg) =>
    leg && leg.members.length > 0 ? rangeOf(leg, 0, legSize) : undefined,
  );
  const present = legs.filter((leg) => leg !== undefined);
  const unsynced: Range[] = [];
  for (const { offset, length } of array.unsynced ?? []) addRange(unsynced, offset, length);
  const { disk, gaps } = LEVELS[level]({ level, layout, chunk, legs, present, legSize, unsynced });
  const { members, isDegraded, nesting = 0 } = madeOf(present, disk);
  if (nesting >= MAX_NESTING) throw unsupported(`its arrays are nested more than ${MAX_NESTING} deep`);
  return {
    disk,
    members,
    gaps,
    isDegraded: isDegraded || present.length < legs.length,
    nesting: nesting + 1,
  };
}
