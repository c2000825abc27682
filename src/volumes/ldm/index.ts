// Windows dynamic disks. The newest database of a group describes it.
import { onceEach } from '../../base/memo.js';
import { groupBy, newestOf } from '../raid/members.js';
import type { Member, VolumeSet } from '../system.js';
import { readDynamicDisk, type DynamicDisk } from './dynamic-disk.js';
import { volumesOf } from './volumes.js';

const dynamicDiskOf = onceEach(readDynamicDisk);

/** Two images of one disk share every GUID. One with an older database belongs to an earlier state of the group. */
function setsOf(disks: DynamicDisk[]): VolumeSet[] {
  if (disks.length === 0) return [];
  const newest = newestOf(disks, ({ database }) => database?.sequence ?? -1);
  const { database, fault } = newest;
  const isCurrent = (disk: DynamicDisk): boolean => disk.database?.sequence === database?.sequence;
  const twins = [...groupBy(disks, ({ guid }) => guid).values()];
  const chosen = twins.flatMap((same) => (same.some(isCurrent) ? same.filter(isCurrent) : same));
  const own = database?.disks.length === 1 ? [newest] : chosen;
  const set: VolumeSet = {
    members: own.map(({ member }) => member),
    complete: database?.disks.every(({ guid }) => own.some((disk) => disk.guid === guid)) ?? false,
    open: () => (database ? volumesOf(database, own) : Promise.reject(fault)),
  };
  return [set, ...setsOf(disks.filter((disk) => !own.includes(disk)))];
}

export async function setsAmong(members: Member[]): Promise<VolumeSet[]> {
  const disks = await Promise.all(members.map(dynamicDiskOf));
  return [...groupBy(disks, ({ groupGuid }) => groupGuid).values()].flatMap(setsOf);
}
