// The target for Linux RAID, LVM and dynamic disks. Each file is a member.
import { damaged } from '../../../dist/base/error.js';
import * as ldm from '../../../dist/volumes/ldm/index.js';
import * as lvm from '../../../dist/volumes/lvm/index.js';
import * as md from '../../../dist/volumes/md/index.js';
import { checkText, FuzzDisk, log } from './disk.js';
import { exercise } from './images.js';

export async function raidMembers(input) {
  const { seed, files } = input;
  const members = Object.entries(files).map(([name, bytes]) => ({ name, disk: new FuzzDisk(name, bytes) }));
  const volumes = [];
  for (const set of await { md, lvm, ldm }[seed.system].setsAmong(members)) {
    volumes.push(...(await set.open({ log, signal: new AbortController().signal })));
  }
  for (const { description, gaps = '', obstacle, disk } of volumes) {
    checkText(description + gaps + obstacle?.reason);
    if (disk) input.opened.push(disk);
  }
  const volume = volumes[seed.index ?? 0];
  if (!volume?.disk) throw damaged(volume?.obstacle.reason ?? 'the volume is gone');
  await exercise(volume.disk, input);
}
