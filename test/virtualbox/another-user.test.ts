// The guide's recipe for handing a disk to VirtualBox's user, tried by real users. It needs no VirtualBox.
import { chownSync } from 'node:fs';
import { expect, test } from 'vitest';
import { machine, printed, setUp, USER } from '../service/harness.js';
import { guideSections } from './guide.js';

// These accounts exist everywhere.
const [VBOX, STRANGER] = ['daemon', 'bin'];

test.each(['root', 'user'])("only VirtualBox's user can open the disk that %s mounts", async (mounter) => {
  const at = setUp();
  for (const path of [at(), at('mnt')]) chownSync(path, USER, USER);
  const shells = await machine(at);
  await shells.root('echo user_allow_other >/etc/fuse.conf');
  const [recipe] = guideSections().get('Run VirtualBox as another user');
  const [unmount, mount] = recipe
    .replace(' vbox)', ` ${VBOX})`)
    .replace(/https:\S+/, 'disk.raw')
    .split('\n');
  async function rights(name) {
    const as = `setpriv --reuid=${name} --regid=${name} --clear-groups dd count=0 conv=notrunc,nocreat`;
    const tries = `${as} if=mnt/system.vdi && printf r; ${as} of=mnt/system.vdi && printf w`;
    return (await shells.root(tries)).stdout;
  }

  expect(await shells[mounter](mount)).toEqual(printed(''));
  expect([await rights(VBOX), await rights(STRANGER)]).toEqual(['rw', '']);
  expect(await shells[mounter](unmount)).toEqual(printed(''));

  const forGroup = mount.replace('allow_other', `allow_other,umask=007,gid=$(id -g ${STRANGER})`);
  expect(await shells[mounter](forGroup)).toEqual(printed(''));
  expect([await rights(VBOX), await rights(STRANGER), await rights('sys')]).toEqual(['rw', 'rw', '']);
  expect(await shells[mounter](unmount)).toEqual(printed(''));
});
