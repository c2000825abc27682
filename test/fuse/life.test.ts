import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { listMounts, mountAt } from '../../src/base/proc.js';
import { detach } from '../../src/serve/fuse/mounts.js';
import { expectBytes, noise } from '../support/data.js';
import { run, until } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { codeOf, keepOpen, serve, SIZE, start, TRANSPORTS } from './harness.js';

const readOnce = (path, ...flags) =>
  start('dd', [`if=${path}`, 'of=/dev/null', 'bs=4k', 'count=1', ...flags]);

describe.each(TRANSPORTS)('%s', (transport) => {
  test.each([
    ['unmount()', (mount) => mount.unmount()],
    ['umount', (mount) => run('umount', [mount.mountpoint])],
    ['fusermount -u', (mount) => run('fusermount', ['-u', mount.mountpoint])],
  ])('%s ends the mount, and what was written is synced', async (_, unmount) => {
    const mount = await serve(transport);
    await run('dd', [`of=${mount.path()}`, 'conv=notrunc'], { input: 'new' });
    await unmount(mount);
    await mount.when((state) => state.drained && state.calls.flush === 1);
    expect(mountAt(mount.mountpoint)).toBeUndefined();
    await mount.unmount();
    await mount.finished();
  });

  test('an open file refuses a normal unmount, and is served after a lazy one', async () => {
    const mount = await serve(transport);
    const fd = fs.openSync(mount.path(), 'r');
    await expect(mount.unmount()).rejects.toMatchObject({ name: 'VdmountError', code: 'EBUSY' });
    await mount.unmount('lazy');
    expect(mountAt(mount.mountpoint)).toBeUndefined();

    const successor = await serve(transport, { mountpoint: mount.mountpoint });
    await mount.unmount();
    expectBytes(fs.readFileSync(fd), noise(SIZE));
    expect((await mount.state()).detached).toBe(false);
    fs.closeSync(fd);
    await mount.finished();
    expect(fs.existsSync(successor.path())).toBe(true);
  });

  test.each(transport === 'native-shim' ? ['', 'lazy'] : [''])(
    'force saves mapped pages, then cuts off %s',
    async (first) => {
      const mount = await serve(transport);
      const user = keepOpen(mount.path());
      await user('mmap -rw 0 64k', 'mwrite -S 0x62 100 10');
      if (first) await mount.unmount(first);
      await mount.unmount('force');
      expect(await user('pwrite 0 1')).toMatch(/not connected/);
      await mount.finished();
      expectBytes(fs.readFileSync(mount.at('disk')), noise(SIZE).fill(0x62, 100, 110));
    },
  );

  test('force frees callers in flight at once, and `drained` waits for the disk', async () => {
    const mount = await serve(transport);
    await mount.fault({ read: { hold: true } });
    const readers = [readOnce(mount.path(), 'iflag=direct'), readOnce(mount.path(), 'skip=500')];
    await mount.when((state) => state.held >= 2);
    await mount.unmount('force');
    for (const { done } of readers) expect((await done).code).toBe(1);
    expect(await mount.state()).toMatchObject({ detached: true, drained: false });
    await mount.fault();
    await mount.finished();
  });

  test('a cached reader can be killed in an outage, and the rest stays readable', async () => {
    const mount = await serve(transport);
    await mount.fault({ read: { hold: true, from: SIZE / 2 } });
    const reader = readOnce(mount.path(), 'skip=900');
    await mount.when((state) => state.held > 0);
    reader.child.kill('SIGTERM');
    expect((await reader.done).signal).toBe('SIGTERM');
    expect((await readOnce(mount.path()).done).code).toBe(0);
    await mount.unmount();
    await mount.when((state) => state.detached);
    await mount.fault();
    await mount.finished();
  });

  test('odd paths and sources stay intact, and a dead mount can be listed and cleared', async () => {
    const source = '-a b,c\\d "é" \\040 $(x),ro';
    const mountpoint = scratch()(`${source}'\n日本`);
    fs.mkdirSync(mountpoint);
    const mount = await serve(transport, { mountpoint, source });
    const entry = {
      id: expect.stringMatching(/^\d+$/),
      options: expect.stringContaining('user_id=0,group_id=0'),
      mountpoint,
      source,
      type: 'fuse.vdmount',
      readOnly: false,
      device: expect.stringMatching(/^0:\d+$/),
    };
    process.kill(mount.pid, 'SIGKILL');
    await until(() => codeOf(() => fs.statfsSync(mountpoint)) === 'ENOTCONN');
    expect(listMounts()).toContainEqual(entry);
    await detach(mountpoint, { lazy: false });
    await expect(detach(mountpoint)).rejects.toMatchObject({ code: 'EINVAL' });
  });

  test("xmount's options are taken, and a long source loses its start", async () => {
    const at = scratch();
    fs.mkdirSync(at('mnt/hidden'), { recursive: true });
    const mountOptions = [
      'nonempty',
      'noatime',
      'noexec',
      'direct_io',
      'big_writes',
      'x-systemd.a=b',
      `fsname=${'é,'.repeat(3000)}end`,
    ];
    const mount = await serve(transport, { at, mountOptions });
    expect(fs.readFileSync('/proc/mounts', 'utf8')).toContain(
      `é,end ${at('mnt')} fuse.vdmount rw,nosuid,nodev,noexec,noatime,`,
    );
    for (const turn of [1, 2]) {
      expectBytes(fs.readFileSync(mount.path()), noise(SIZE));
      expect((await mount.state()).counters.bytesRead).toBe(turn * SIZE);
    }
  });

  test('a bad mountpoint gets one clear error', async () => {
    const { at, mountpoint } = await serve(transport);
    const cases = [
      [at('missing'), 'ENOENT', 'the folder does not exist'],
      [at('disk'), 'ENOTDIR', 'it is not a folder'],
      [at(), 'ENOTEMPTY', 'the folder is not empty (-o nonempty mounts over what it holds)'],
      [mountpoint, 'EBUSY', 'test is already mounted there'],
    ];
    for (const [path, code, reason] of cases) {
      const failure = { name: 'VdmountError', code, message: `cannot mount on ${path}: ${reason}` };
      await expect(serve(transport, { mountpoint: path })).rejects.toMatchObject(failure);
    }
  });

  test('a volume on the mountpoint is covered, and stays', async () => {
    const at = scratch();
    fs.mkdirSync(at('mnt'));
    await run('mount', ['-t', 'tmpfs', 'volume', at('mnt')]);
    const mount = await serve(transport, { at });
    await mount.unmount();
    await mount.unmount('force');
    expect(mountAt(at('mnt')).source).toBe('volume');
  });
});

describe('what needs the shim', () => {
  test('a direct reader can be killed in an outage, and the late answer reaches nobody else', async () => {
    const mount = await serve('native-shim');
    await mount.fault({ read: { hold: true } });
    const killed = readOnce(mount.path(), 'iflag=direct', 'skip=3');
    await mount.when((state) => state.held === 1);
    killed.child.kill('SIGTERM');
    expect((await killed.done).signal).toBe('SIGTERM');

    const next = start('dd', [
      `if=${mount.path()}`,
      `of=${mount.at('out')}`,
      'bs=4k',
      'count=1',
      'iflag=direct',
    ]);
    await mount.when((state) => state.held === 2);
    await mount.fault();
    await next.done;
    expectBytes(fs.readFileSync(mount.at('out')), noise(4096));
  });

  test('the device is closed on exec', async () => {
    const { pid } = await serve('native-shim');
    const [fd] = fs
      .readdirSync(`/proc/${pid}/fd`)
      .filter((fd) => fs.readlinkSync(`/proc/${pid}/fd/${fd}`) === '/dev/fuse');
    const [, flags] = fs.readFileSync(`/proc/${pid}/fdinfo/${fd}`, 'utf8').match(/flags:\s*(\d+)/);
    const O_CLOEXEC = 0o2000000;
    expect(parseInt(flags, 8) & O_CLOEXEC).toBe(O_CLOEXEC);
  });
});
