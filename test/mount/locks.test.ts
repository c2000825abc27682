// Locks on the drives that examiners keep their work on.
import { mkdirSync, readdirSync, truncateSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { noise } from '../support/data.js';
import { mount } from '../support/mount.js';
import { attempt, run, vdmount } from '../support/run.js';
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

/** Answers as NFS does when its lock service is missing. */
const NO_LOCKS = `
#define _GNU_SOURCE
#include <errno.h>
#include <sys/syscall.h>
#include <unistd.h>
int flock(int fd, int how) { return errno = ENOLCK, -1; }
int fcntl(int fd, int command, long argument) {
  if (command >= 36 && command <= 38) return errno = ENOLCK, -1; /* F_OFD_GETLK to F_OFD_SETLKW */
  return syscall(SYS_fcntl, fd, command, argument);
}
int fcntl64(int fd, int command, long argument) { return fcntl(fd, command, argument); }
`;

test('a file system that cannot lock draws a warning, for a new overlay and an old one', async () => {
  const { at, args } = await withDrive(() => {});
  await run('cc', ['-shared', '-fPIC', '-x', 'c', '-o', at('no-locks.so'), '-'], { input: NO_LOCKS });
  for (const more of [{}, {}]) {
    const env = { LD_PRELOAD: at('no-locks.so'), ...more };
    const { code, stderr } = await vdmount([...args, at('second')], { env });
    await vdmount(['unmount', at('second')]);
    expect([code, stderr]).toEqual([0, expect.stringContaining('does not lock files')]);
  }
});
