// Linux RAID. The newest superblock of an array says which members are in it.
import { unsupported } from '../../base/error.js';
import { onceEach } from '../../base/memo.js';
import type { Range } from '../../disk/salvage.js';
import { assemble, tooFew } from '../raid/array.js';
import { allFrom, writtenRanges } from '../raid/bitmap.js';
import { groupBy, newestOf } from '../raid/members.js';
import { copiesOfOne, partOf, rangeOf, volumeOf, without, type Part } from '../raid/part.js';
import type { Member, Volume, VolumeSet } from '../system.js';
import { readSuperblock, type Superblock } from './superblock.js';
import { linear, raid0 } from './zones.js';

const LINEAR = -1;

type Device = Superblock & { member: Member };

const deviceOf = onceEach(async (member: Member): Promise<Device> => ({
  ...(await readSuperblock(member.disk)),
  member,
}));

const roleOf = (device: Device, by: Device): number | undefined => by.roles[device.number];

/** Superblocks are written one after the other, so a member that is in step may be one event behind. */
function whyLeftOut(device: Device, newest: Device): string | undefined {
  if (roleOf(device, device) === undefined) return 'a spare, or failed';
  if (device.events + 1 < newest.events || roleOf(device, newest) !== roleOf(device, device)) return 'stale';
  return device.isRebuilding ? 'half rebuilt' : undefined;
}

function legOf({ member, data, badBlocks }: Device): Part {
  const sound = without(partOf(member), badBlocks, `${member.name} has bad blocks on record`);
  return rangeOf(sound, data.offset, data.length);
}

/** The devices are those in use. */
async function unsyncedIn(devices: Device[], newest: Device): Promise<Range[]> {
  const current = [newest, ...devices.filter(({ events }) => events === newest.events)];
  const syncedTo = Math.min(...current.map((device) => device.syncedTo));
  const { member, bitmapAt, events } = newest;
  if (syncedTo >= Number.MAX_SAFE_INTEGER) return [];
  if (bitmapAt === undefined) return allFrom(syncedTo);
  const written = await writtenRanges(member.disk, bitmapAt, events);
  return written.filter(({ offset, length }) => offset + length > syncedTo);
}

/** `holders` are the devices that claim each role. */
async function build(newest: Device, holders: Device[][]): Promise<Part> {
  const { level, layout, chunk, legSize, hindrance } = newest;
  if (hindrance) throw unsupported(hindrance);
  const twins = holders.find((devices) => devices.length > 1);
  if (twins) throw copiesOfOne('member', twins[0]!.member, twins[1]!.member);
  const devices = holders.map(([device]) => device);
  if (level === 1) devices.sort((a, b) => Number(a!.isWriteMostly) - Number(b!.isWriteMostly));
  const legs = devices.map((device) => device && legOf(device));
  if (level > 0) {
    const unsynced = await unsyncedIn(holders.flat(), newest);
    return assemble({ level, layout, chunk, legs, legSize, unsynced });
  }
  if (level < LINEAR) throw unsupported(`RAID level ${level} is not supported`);
  if (!legs.every((leg) => leg !== undefined)) throw tooFew(legs);
  return level === LINEAR ? linear(legs, chunk) : raid0(legs, chunk, layout);
}

function setOf(devices: Device[], newest: Device): VolumeSet {
  const { name, fullName, uuid, level, count, version } = newest;
  const byRole = groupBy(
    devices.filter((device) => !whyLeftOut(device, newest)),
    (device) => roleOf(device, newest),
  );
  const holders = Array.from({ length: count }, (_, role) => byRole.get(role) ?? []);
  const members = devices.map(({ member }) => member);
  const facts: Volume['facts'] = [
    ['UUID', uuid],
    ['Metadata', version],
  ];
  for (const device of devices) {
    const why = whyLeftOut(device, newest);
    if (why) facts.push(['Left out', `${device.member.name} (${why})`]);
  }
  const heading = {
    name: /^\d*$/.test(name) ? `md${name}` : `md/${name}`,
    aliases: fullName ? [uuid, fullName] : [uuid],
    description: level === LINEAR ? 'linear RAID' : `RAID ${level}`,
    members,
    facts,
  };
  return {
    members,
    complete: holders.every((claimants) => claimants.length > 0),
    open: async () => [await volumeOf(heading, () => build(newest, holders))],
  };
}

/**
 * Members that ran without each other both hold data that the other lacks, and so are two arrays. So are two images of
 * one member of a mirror, such as those of cloned machines.
 */
function setsOf(devices: Device[]): VolumeSet[] {
  if (devices.length === 0) return [];
  const active = devices.filter((device) => roleOf(device, device) !== undefined);
  const newest = newestOf(
    active.length > 0 ? active : devices,
    ({ events }) => events,
    ({ count, roles }) => count - roles.filter((role) => role !== undefined).length,
  );
  const ranApart = (device: Device): boolean =>
    roleOf(device, newest) === undefined && !device.roles.includes(roleOf(newest, newest));
  const isTwin = (device: Device): boolean =>
    newest.level === 1 &&
    !whyLeftOut(device, newest) &&
    device !== [newest, ...active].find((one) => one.number === device.number && !whyLeftOut(one, newest));
  const apart = active.filter((device) => ranApart(device) || isTwin(device));
  const together = devices.filter((device) => !apart.includes(device));
  return [setOf(together, newest), ...setsOf(apart)];
}

export async function setsAmong(members: Member[]): Promise<VolumeSet[]> {
  const devices = await Promise.all(members.map(deviceOf));
  return [...groupBy(devices, ({ uuid, created }) => `${uuid} ${created}`).values()].flatMap(setsOf);
}
