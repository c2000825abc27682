// What a member holds, as the volume systems see it.
import { throwIfServerFailed } from '../base/error.js';
import { KiB } from '../base/units.js';
import { readContents, type Contents } from './partitions/contents.js';
import { raidAtEnd } from './probe/containers.js';
import type { Member } from './system.js';

/** RAID metadata at a member's end lies within this many bytes of it. */
const RAID_TAIL = 128 * KiB;

const surveys = new WeakMap<Member, Promise<Contents>>();

/** A RAID member with its metadata at the end begins like the array, so a table there is the array's. */
async function survey(member: Member): Promise<Contents> {
  const contents = await readContents(member);
  throwIfServerFailed(contents.failure);
  if (!contents.table) return contents;
  const raid = await raidAtEnd(member.disk).catch(throwIfServerFailed);
  // Version 0.90 does not say where it lies, so that of a last partition also looks like the disk's.
  const isOfPartition = contents.partitions.some(
    ({ offset, length, uncutLength, volume }) =>
      volume?.type === raid?.type && !uncutLength && member.disk.size - offset - length < RAID_TAIL,
  );
  return raid && !isOfPartition ? { volume: raid, partitions: [], warnings: [] } : contents;
}

/** Each member is read once. */
export function surveyOf(member: Member): Promise<Contents> {
  if (!surveys.has(member)) surveys.set(member, survey(member));
  return surveys.get(member)!;
}
