// LVM2. Physical volumes are sorted into groups by ID, and the newest metadata of a group describes it.
import { onceEach } from '../../base/memo.js';
import { groupBy, newestOf } from '../raid/members.js';
import { missing, volumeOf } from '../raid/part.js';
import type { Member, VolumeSet } from '../system.js';
import { readPhysicalVolume, type GroupMetadata, type PhysicalVolume } from './physical-volume.js';
import { VolumeGroup } from './volume-group.js';

const physicalVolumeOf = onceEach(readPhysicalVolume);

/**
 * Cloned machines share every ID. Of the disks that claim to be one physical volume, those with this very metadata
 * belong to it, and the others make groups of their own.
 */
function claimedBy(metadata: GroupMetadata, owner: PhysicalVolume, all: PhysicalVolume[]): PhysicalVolume[] {
  const ids = new Set(metadata.volumeIds);
  const listed = all.filter((one) => ids.has(one.id) && (one.metadata?.id ?? metadata.id) === metadata.id);
  if (ids.size === 1 || !ids.has(owner.id)) return [owner];
  return [...groupBy(listed, ({ id }) => id).values()].flatMap((twins) => {
    const exact = twins.filter((one) => one.metadata?.checksum === metadata.checksum);
    return exact.length > 0 ? exact : twins;
  });
}

/** One without metadata, whose group has not been found. */
function orphan({ member, fault }: PhysicalVolume): VolumeSet {
  const heading = { name: `${member.name}.lvm`, description: 'LVM physical volume', members: [member] };
  const error = fault ?? missing('it is in no volume group, or another disk holds the metadata of its group');
  return {
    members: [member],
    complete: false,
    open: async () => [await volumeOf(heading, () => Promise.reject(error))],
  };
}

export async function setsAmong(members: Member[]): Promise<VolumeSet[]> {
  let rest = await Promise.all(members.map(physicalVolumeOf));
  const sets: VolumeSet[] = [];
  while (rest.some(({ metadata }) => metadata)) {
    const owner = newestOf(rest, ({ metadata }) => metadata?.sequence ?? -1);
    const metadata = owner.metadata!;
    const claimed = claimedBy(metadata, owner, rest);
    sets.push({
      members: claimed.map(({ member }) => member),
      complete: metadata.volumeIds.every((id) => claimed.some((one) => one.id === id)),
      open: ({ signal }) => new VolumeGroup(metadata, claimed).volumes(signal),
    });
    rest = rest.filter((one) => !claimed.includes(one));
  }
  return [...sets, ...rest.map(orphan)];
}
