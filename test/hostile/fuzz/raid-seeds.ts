// Linux RAID, LVM and dynamic disks.
import { LVM_KINDS, oldRaidMember, physicalVolume, raidMember } from '../../volumes/raid/built.js';
import { dynamicDisks } from '../../volumes/raid/dynamic-disks.js';

function seed(name, system, members, more = {}) {
  const files = Object.fromEntries(members.map((bytes, index) => [`disk${index}`, bytes]));
  return { name, share: 3, target: 'raidMembers', system, files, ...more };
}

export async function raid() {
  const array = (roles, shape, words) =>
    seed(
      `RAID ${shape.level}`,
      'md',
      roles.map((role) => raidMember(role, shape, words)),
    );
  const uneven = [0, 1, 2].map((role) =>
    raidMember(role, { level: 0, layout: 1, count: 3, size: role ? 32_768 : 12_288 }, { 8: 4096 }),
  );
  const { disks } = dynamicDisks();
  return [
    seed('RAID 0', 'md', uneven),
    seed('RAID of version 0.90', 'md', [oldRaidMember(1)]),
    array([0], { level: 1, count: 2 }, { 8: 8 }),
    array([0, 2], { level: 6, layout: 2, count: 4 }),
    array([1], { level: 10, layout: 0x201, count: 2 }),
    ...LVM_KINDS.map((kind) => seed(`LVM ${kind}`, 'lvm', [physicalVolume(kind)])),
    seed('a simple dynamic volume', 'ldm', [disks[0]]),
    seed('a dynamic volume with parity', 'ldm', disks.slice(1), { index: 4 }),
  ];
}
