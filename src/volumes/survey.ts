// What a member holds, as the volume systems see it.
import { throwIfServerFailed } from '../base/error.js';
import { onceEach } from '../base/memo.js';
import { KiB } from '../base/units.js';
import { readOnly } from '../disk/compose.js';
import type { Disk } from '../disk/disk.js';
import { readContents, type Contents } from './partitions/contents.js';
import { raidAtEnd } from './probe/containers.js';
import { identifyVolume, type VolumeSignature } from './probe/index.js';
import type { Member } from './system.js';

/** RAID metadata at a member's end lies within this many bytes of it. */
const RAID_TAIL = 128 * KiB;

const RAID_MEMBER = 'linux_raid_member';

/** Version 0.90 does not say where it lies, so the metadata of a last partition also looks like the disk's. */
function endsInMember({ disk }: Member, { partitions }: Contents): boolean {
  return partitions.some(
    ({ offset, length, uncutLength, volume }) =>
      volume?.type === RAID_MEMBER && !uncutLength && disk.size - offset - length < RAID_TAIL,
  );
}

/** `readContents` goes on without what it cannot read, so a server's bad moment could decide where a partition lies. */
async function contentsUnlessServerFails(member: Member): Promise<Contents> {
  const errors: unknown[] = [];
  const read: Disk['read'] = (into, offset) =>
    member.disk.read(into, offset).catch((error: unknown) => {
      errors.push(error);
      throw error;
    });
  const contents = await readContents({ ...member, disk: { ...readOnly(member.disk), read } });
  errors.forEach(throwIfServerFailed);
  return contents;
}

/** Settles what a member is that shows both a partition table and something else. */
async function survey(member: Member): Promise<Contents> {
  const contents = await contentsUnlessServerFails(member);
  if (!contents.table) return contents;
  const only = (volume?: VolumeSignature): Contents => ({ volume, partitions: [], warnings: [] });
  // A RAID member with its metadata at the end begins like the array, so the table is the array's.
  const raid = await raidAtEnd(member.disk).catch(throwIfServerFailed);
  if (raid && !endsInMember(member, contents)) return only(raid);
  const volume = raid ? undefined : await identifyVolume(member.disk).catch(throwIfServerFailed);
  // A BSD or Sun label in a partition counts from the start of the disk, whose table has listed its entries.
  if (member.isPartition && (volume || ['BSD', 'Sun'].includes(contents.table.scheme))) return only(volume);
  // These leave the first sector alone, so either may be a leftover, and both are followed.
  return volume && [RAID_MEMBER, 'LVM2_member'].includes(volume.type) ? { ...contents, volume } : contents;
}

/** Each member is read once. */
export const surveyOf = onceEach(survey);
