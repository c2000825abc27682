// What RAID, LVM and dynamic disks build their volumes from: disks that know their members and their gaps.
import { damaged, hasCode, throwIfServerFailed, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { concat, readOnly, slice, stripe } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import type { Range } from '../../disk/salvage.js';
import { gap } from '../gap.js';
import { obstacleFrom, type Member, type Obstacle, type Volume } from '../system.js';

export interface Part {
  disk: Disk;
  /** Those that hold its data. */
  members: Member[];
  /** Why some of it cannot be read. */
  gaps?: string;
  /** Set if an array in it does without a member. */
  isDegraded?: boolean;
  /** How many arrays with redundancy lie one upon another in it. */
  nesting?: number;
}

export const missing = (reason: string): VdmountError => new VdmountError('ENXIO', reason);

/** Two images of one `what`, between which nothing chooses. */
export const copiesOfOne = (what: string, a: Member, b: Member): VdmountError =>
  damaged(`${a.name} and ${b.name} are copies of one ${what}, and may differ; leave one out`);

export const partOf = (member: Member): Part => ({ disk: readOnly(member.disk), members: [member] });

export const absent = (size: number, reason: string): Part => ({
  disk: gap(size, printable(reason)),
  members: [],
  gaps: printable(reason),
});

/** `disk`, which reads from `parts`. */
export function madeOf(parts: Part[], disk: Disk): Part {
  return {
    disk,
    members: [...new Set(parts.flatMap(({ members }) => members))],
    gaps: parts.find(({ gaps }) => gaps)?.gaps,
    isDegraded: parts.some(({ isDegraded }) => isDegraded),
    nesting: parts.reduce((most, { nesting = 0 }) => Math.max(most, nesting), 0),
  };
}

const disksOf = (parts: Part[]): Disk[] => parts.map(({ disk }) => disk);

export const joined = (parts: Part[]): Part =>
  parts.length === 1 ? parts[0]! : madeOf(parts, concat(disksOf(parts)));

export const striped = (parts: Part[], chunk: number): Part => madeOf(parts, stripe(disksOf(parts), chunk));

/** A range of a part. What lies past the part's end is a gap. */
export function rangeOf(part: Part, start: number, length: number): Part {
  if (start === 0 && length === part.disk.size) return part;
  const present = Math.max(0, Math.min(length, part.disk.size - start));
  const inside = { ...part, disk: slice(part.disk, start, present) };
  if (present === length) return inside;
  const reason = `${part.members[0]?.name ?? 'a member'} is shorter than its metadata says`;
  return joined([inside, absent(length - present, reason)]);
}

/** The part with gaps in place of these ranges. */
export function without(part: Part, ranges: Range[], reason: string): Part {
  const parts: Part[] = [];
  let done = 0;
  for (const { offset, length } of ranges.toSorted((a, b) => a.offset - b.offset)) {
    const [start, end] = [Math.max(done, offset), Math.min(part.disk.size, offset + length)];
    if (start >= end) continue;
    parts.push(rangeOf(part, done, start - done), absent(end - start, reason));
    done = end;
  }
  return joined([...parts, rangeOf(part, done, part.disk.size - done)]);
}

/** For `catch`, where a member's damage is to be done without. A server's failure and an interruption are none. */
export function asFault(error: unknown): VdmountError {
  throwIfServerFailed(error);
  if (!(error instanceof VdmountError) || hasCode(error, 'ECANCELED')) throw error;
  return error;
}

function obstacleOf(error: unknown): Obstacle {
  const obstacle = obstacleFrom(asFault(error));
  const reason = printable(obstacle.reason);
  return hasCode(error, 'ENXIO')
    ? { state: 'missing', reason: `${reason}; add the other disks with --with` }
    : { ...obstacle, reason };
}

type Heading = Pick<Volume, 'name' | 'description' | 'members' | 'aliases' | 'facts'>;

/** The volume that `build` gives, or what stands in its way. The heading's members are for the latter. */
export async function volumeOf(heading: Heading, build: () => Part | Promise<Part>): Promise<Volume> {
  try {
    const { disk, members, gaps, isDegraded } = await build();
    if (gaps && members.length === 0) throw missing(gaps);
    if (!Number.isSafeInteger(disk.size)) throw new VdmountError('EIO', 'its size is impossibly large');
    const description = heading.description + (isDegraded ? ', degraded' : '');
    return { ...heading, description, members: members.length > 0 ? members : heading.members, disk, gaps };
  } catch (error) {
    return { ...heading, obstacle: obstacleOf(error) };
  }
}
