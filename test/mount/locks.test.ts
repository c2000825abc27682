// Locks on the drives that examiners keep their work on.
import { existsSync, mkdirSync, readdirSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { socketsFor } from '../../src/daemon/control/socket.js';
import { lockByFile } from '../../src/sources/file/lock-files.js';
import { noise } from '../support/data.js';
import { mount } from '../support/mount.js';
import { attempt, run, until, vdmount } from '../support/run.js';
import { scratch } from '../support/scratch.js';

async function volume(at, mkfs, ...options) {
  writeFileSync(at('volume'), '');
  truncateSync(at('volume'), 64 * 2 ** 20);
  await run(mkfs, [...options, at('volume')]);
  return at('volume');
}

const DRIVES = {
  async bindfs(at) {
    mkdirSync(at('store'));
    await run('bindfs', [at('store'), at('drive')]);
  },
  'ntfs-3g': async (at) => run('ntfs-3g', [await volume(at, 'mkfs.ntfs', '-F', '-Q', '-q'), at('drive')]),
  async exFAT(at) {
    const device = (await run('losetup', ['--find', '--show', await volume(at, 'mkfs.exfat')])).trim();
    onTestFinished(() => run('losetup', ['--detach', device]));
    await run('mount.exfat-fuse', [device, at('drive')]);
  },
};

async function withDrive(attach) {
  const at = scratch();
  for (const folder of ['drive', 'second']) mkdirSync(at(folder));
  writeFileSync(at('disk.raw'), noise(2 ** 20));
  await attach(at);
  return { at, args: ['--overlay', at('drive/new.qcow2'), at('disk.raw')] };
}

test.each(Object.keys(DRIVES))('a new overlay on %s keeps a second writer out', async (name) => {
  const { at, args } = await withDrive(DRIVES[name]);
  const first = await mount(args, at('first'));
  expect(readdirSync(at('drive'))).toEqual(['new.qcow2']);
  expect((await vdmount([...args, at('second')])).stderr).toContain('the image is locked');
  expect((await attempt('qemu-io', ['-c', 'write 0 512', args[1]])).stderr).toContain('lock');
  await first.unmount();
});

/** Answers every lock call alike: with ENOLCK as NFS without its lock service, or by accepting and forgetting it. */
const lockCalls = (answer) => `
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <sys/syscall.h>
#include <unistd.h>
int fcntl64(int fd, int command, ...) {
  va_list rest;
  va_start(rest, command);
  struct flock *lock = va_arg(rest, struct flock *);
  if (command < F_OFD_GETLK || command > F_OFD_SETLKW) return syscall(SYS_fcntl, fd, command, lock);
  return ${answer};
}
`;
const [REFUSING, FORGETTING] = ['errno = ENOLCK, -1', 'lock->l_type = F_UNLCK, 0'];

async function withoutLocks(answer) {
  const { at, args } = await withDrive(() => {});
  await run('cc', ['-shared', '-fPIC', '-x', 'c', '-o', at('locks.so'), '-'], { input: lockCalls(answer) });
  const options = { env: { LD_PRELOAD: at('locks.so') } };
  const refusal = async (...words) => (await vdmount(words, options)).stderr;
  return { at, args, options, refusal };
}

test('where locks fail, a lock file keeps others out, and a killed holder does not', async () => {
  const { at, args, options, refusal } = await withoutLocks(REFUSING);
  await mount(args, at('first'), options);
  expect(await refusal(...args, at('second'))).toContain('the image is locked');
  // This one's own locks work.
  expect((await vdmount(['check', args[1]])).stderr).toContain('being written');
  expect(await refusal('--writable', '--in', 'raw', args[2], at('second'))).toContain('it is in use');

  const { pid } = JSON.parse((await vdmount(['status', '--json', at('first')])).stdout);
  process.kill(pid, 'SIGKILL');
  await until(
    async () => (await vdmount([...args, at('second')], options)).code === 0,
    'the lock to be free',
  );
  await vdmount(['unmount', at('second')]);
  expect(readdirSync(at('drive'))).toEqual(['new.qcow2']);
  expect(readdirSync(at())).not.toContain('.disk.raw.lock');
});

test('where locks are forgotten, an image that QEMU writes for us has a lock file too', async () => {
  const { at, options, refusal } = await withoutLocks(FORGETTING);
  await run('qemu-img', ['create', '-f', 'vdi', at('disk.vdi'), '1M']);
  const first = await mount(['--writable', at('disk.vdi')], at('first'), options);
  expect(await refusal('--writable', at('disk.vdi'), at('second'))).toContain('the image is locked');
  await first.unmount();
  writeFileSync(at('.disk.vdi.lock'), '');
  expect(await refusal('--writable', at('disk.vdi'), at('second'))).toContain('does not lock files');
  expect(await refusal('info', at('disk.vdi'))).toBe('');
});

test("another machine's lock file holds until the advice is followed, or the server's locks prove it dead", async () => {
  const folder = scratch()("it's.lock");
  const lock = (reach) => lockByFile(folder, { writable: true, announces: true, reach });
  /** Leaves a file as this process would make it, but for the fields in `changed`. */
  function leave(reach, changed) {
    const release = lock(reach);
    const fields = Object.assign(readdirSync(folder)[0].split('+'), changed);
    writeFileSync(join(folder, fields.join('+')), '');
    release();
  }
  const [MACHINE, BOOT, STARTED] = [3, 4, 7];
  leave('machine', { [MACHINE]: 'other', [BOOT]: 'other' });
  const { message } = await (async () => lock('everyone'))().catch((error) => error);
  await run('sh', ['-c', message.split('run: ')[1]]);
  leave('everyone', { [MACHINE]: 'other', [BOOT]: 'other' });
  expect(() => lock('nobody')).toThrow('the image is locked');
  leave('everyone', { [BOOT]: 'earlier' });
  leave('nobody', { [STARTED]: '1' });
  lock('nobody')();
  expect(existsSync(folder)).toBe(false);
});

test('two mounts of a share, whose locks stay on each side, exclude each other', async () => {
  const { at, args } = await withDrive(async (at) => {
    for (const folder of ['store', 'far']) mkdirSync(at(folder));
    for (const side of ['drive', 'far']) await run('bindfs', ['-o', 'subtype=share', at('store'), at(side)]);
  });
  const first = await mount(args, at('first'));
  expect((await vdmount(['--writable', at('far/new.qcow2'), at('second')])).stderr).toContain('is locked');
  await first.unmount();
  await (await mount([at('far/new.qcow2')], at('second'))).unmount();
  expect(readdirSync(at('store'))).toEqual(['new.qcow2']);
});

test('unmount fails if it cannot wait for the writes to be flushed', async () => {
  const { at, args } = await withDrive(() => {});
  for (const [words, code] of [
    [[args[2]], 0],
    [args, 1],
  ]) {
    await mount(words, at('second'));
    rmSync(socketsFor(at('second'), [0])[0]);
    expect((await vdmount(['unmount', at('second')])).code).toBe(code);
  }
});
