// Mounts on hosts that lack what a desktop has.
import fs from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { TRANSPORTS } from '../fuse/harness.js';
import { mount } from '../support/mount.js';
import { run } from '../support/run.js';
import { machine, printed, setUp } from './harness.js';

const ONCE = 'vdmount disk.raw mnt; cmp mnt/disk.dd disk.raw; vdmount unmount mnt';

test('two rootless users with no home or passwd line share /tmp', async () => {
  const at = setUp();
  for (const name of ['', 'mnt']) fs.chmodSync(at(name), 0o777);
  const { root } = await machine(at);
  for (const uid of [43210, 43211]) {
    onTestFinished(() => fs.rmSync(`/tmp/vdmount-${uid}`, { recursive: true, force: true }));
    const rootless = `setpriv --reuid ${uid} --regid ${uid} --clear-groups unshare -Urm`;
    expect(await root(`env -u HOME -u XDG_CACHE_HOME ${rootless} sh -ec '${ONCE}'`)).toEqual(printed(''));
    expect(fs.statSync(`/tmp/vdmount-${uid}`).uid).toBe(uid);
  }
});

test('a user with no home or passwd line reads a compressed image under an overlay', async () => {
  const at = setUp();
  for (const name of ['', 'mnt']) fs.chmodSync(at(name), 0o777);
  await run('bzip2', ['--keep', '--fast', at('disk.raw')]);
  const { root } = await machine(at);
  const nobody = 'env -u HOME -u XDG_CACHE_HOME setpriv --reuid 43212 --regid 43212 --clear-groups';
  const convert = 'vdmount create -q -b disk.raw.bz2 top; vdmount convert top copy; cmp copy disk.raw';
  expect(await root(`${nobody} sh -ec '${convert}'`)).toMatchObject({ code: 0 });
});

test('/var/tmp may be the only folder that can be written', async () => {
  const at = setUp();
  const { root } = await machine(at);
  await run('qemu-img', ['convert', '-O', 'qed', at('disk.raw'), at('disk.qed')]);
  const script = `
    mkdir -p /dev/shm; mount -t tmpfs -o ro none /dev/shm; mount -o remount,ro /run
    mount --rbind /tmp /tmp; mount -o remount,bind,ro /tmp; cd "$AT"; mount -t tmpfs none /var/tmp
    unset TMPDIR XDG_RUNTIME_DIR
    ${ONCE.replace('disk.raw', 'disk.qed')}
    ls /var/tmp`;
  expect(await root(script)).toEqual(printed('vdmount-0\n'));
});

test('/run and /tmp may be read-only, and /sys empty', async () => {
  const at = setUp();
  const { root } = await machine(at);
  const device = (await run('losetup', ['--find', '--show', '--read-only', at('disk.raw')])).trim();
  onTestFinished(() => run('losetup', ['--detach', device]));
  await run('qemu-img', ['convert', '-O', 'qed', at('disk.raw'), at('disk.qed')]);
  const script = `
    mkdir -m 700 /run/vdmount /dev/shm; mount -o remount,ro /run; mount -t tmpfs none /sys
    mount --rbind /tmp /tmp; mount -o remount,bind,ro /tmp; cd "$AT"
    mknod /dev/disk b $((0x$MAJOR)) $((0x$MINOR))
    ${ONCE.replace('disk.raw', '/dev/disk')}
    ${ONCE.replace('disk.raw', 'disk.qed')}
    ls /dev/shm`;
  const [MAJOR, MINOR] = (await run('stat', ['-c', '%t %T', device])).trim().split(' ');
  expect(await root(script, { MAJOR, MINOR })).toEqual(printed('vdmount-0\n'));
});

/** A remount drops the file system's unused inodes, as a lack of memory would. */
const REOPEN_BY_HANDLE = `
import ctypes, os, time
libc = ctypes.CDLL(None, use_errno=True)
handle = ctypes.create_string_buffer((128).to_bytes(4, 'little'), 136)
assert libc.name_to_handle_at(-100, b'mnt/disk.dd', handle, ctypes.byref(ctypes.c_int()), 0) == 0
folder = os.open('mnt', os.O_RDONLY)
assert libc.mount(None, b'mnt', None, 32 | 4 | 2 | 1, None) == 0
time.sleep(0.1)
assert os.read(libc.open_by_handle_at(folder, handle, 0), 512) == open('disk.raw', 'rb').read(512)`;

test.each(TRANSPORTS)(
  "%s: handles outlive the kernel's inodes, and generic options pass",
  async (transport) => {
    const at = setUp();
    const options = 'noforget,noatime,atime,nosymfollow,nostrictatime';
    await mount(['--transport', transport, '-o', options, at('disk.raw')], at('mnt'));
    expect(await run('findmnt', ['-no', 'VFS-OPTIONS', at('mnt')])).not.toContain('noatime');
    await run('python3', ['-c', REOPEN_BY_HANDLE], { cwd: at() });
  },
);
