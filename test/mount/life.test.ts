import { spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  statSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { open } from 'node:fs/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { unmount } from '../../src/index.js';
import { diskLike, expectBytes, noise, sha256 } from '../support/data.js';
import { acquire } from '../support/ewf.js';
import { mount } from '../support/mount.js';
import { expectQcow2, overlayOn, qemuRead } from '../support/qcow2.js';
import { attempt, CLI, run, until, vdmount } from '../support/run.js';
import { mountsUnder, scratch } from '../support/scratch.js';
import { freePort, startServer } from '../support/server.js';

const MiB = 2 ** 20;
const NO_RETRIES = ['--retry-for', '0'];

/** A foreground mount with one unsynced write, through a descriptor that is still open. */
async function written(transport = 'native-shim') {
  const at = scratch();
  const path = await overlayOn(at, noise(MiB));
  mkdirSync(at('mnt'));
  const server = spawn(
    process.execPath,
    [CLI, '-f', '--transport', transport, '--writable', '--writeback', path, at('mnt')],
    {
      stdio: 'ignore',
    },
  );
  onTestFinished(() => server.kill('SIGKILL'));
  const ended = once(server, 'exit');
  const file = await until(() => open(at('mnt/top.dd'), 'r+').catch(() => undefined), 'the mount');
  onTestFinished(() => file.close().catch(() => {}));
  // The file opens a moment before the mount is ready, and until then a signal counts as an interrupted start.
  await until(async () => (await vdmount(['status', at('mnt')])).code === 0, 'the mount to be ready');
  await file.write('changed', 1000);
  const model = noise(MiB);
  model.write('changed', 1000);
  return { at, path, server, ended, file, model };
}

describe.each(['native-shim', 'fuse-native'])('%s', (transport) => {
  test.each(['SIGINT', 'SIGTERM', 'umount', 'fusermount'])('%s flushes and closes', async (way) => {
    const { at, path, server, ended, file, model } = await written(transport);
    if (way !== 'SIGTERM') await file.close();
    if (way.startsWith('SIG')) server.kill(way);
    else await run(way, [...(way === 'umount' ? [] : ['-u']), at('mnt')]);
    expect(await ended).toEqual([0, null]);
    expect(mountsUnder(at())).toEqual([]);
    await expectQcow2(path, model);
  });
});

test('a writer excludes every other mount, and honours QEMU', async () => {
  const at = scratch();
  const path = await overlayOn(at, noise(MiB));
  mkdirSync(at('other'));
  await mount(['--writable', path], at('mnt'));
  for (const args of [['--writable', path], [path], ['--writable', '--in', 'raw', at('base.raw')]]) {
    const { code, stderr } = await vdmount([...args, at('other')]);
    expect([code, stderr]).toEqual([1, expect.stringMatching(new RegExp(`locked.*vdmount ${at('mnt')}`))]);
  }
  await unmount(at('mnt'));
  await startServer('qemu-nbd', ['-t', '-f', 'qcow2', '-k', at('socket'), path], at('socket'));
  expect((await vdmount([path, at('other')])).stderr).toMatch(/locked.*qemu-nbd/);
  await mount([at('base.raw')], at('other'));
  await unmount(at('other'));
});

test('QEMU honours our locks', async () => {
  const at = scratch();
  const path = await overlayOn(at, noise(MiB));
  await mount(['--writable', path], at('mnt'));
  expect((await attempt('qemu-img', ['check', path])).stderr).toContain('lock');
  expect((await attempt('qemu-io', ['-f', 'raw', '-c', 'write 0 512', at('base.raw')])).stderr).toContain(
    'lock',
  );
  await run('qemu-io', ['-r', '-f', 'raw', '-c', 'read 0 512', at('base.raw')]);
  await unmount(at('mnt'));
});

test('--writeback commits by itself', async () => {
  const { path, model } = await written();
  await until(async () => (await qemuRead(path, '-U')).equals(model), 'the commit');
  expectBytes(await qemuRead(path, '-U'), model);
});

test('bad input gets one line, mounts nothing and changes nothing', async () => {
  const at = scratch();
  const path = await overlayOn(at, noise(MiB));
  mkdirSync(at('mnt'));
  const before = readFileSync(path);
  const port = await freePort();
  const cases = [
    [[at('none'), at('mnt')], 1, 'no such file'],
    [[...NO_RETRIES, `http://127.0.0.1:${port}/disk`, at('mnt')], 1, 'refused'],
    [[...NO_RETRIES, `nbd://127.0.0.1:${port}/disk`, at('mnt')], 1, 'refused'],
    [['--writable', path, at('absent')], 1, 'absent'],
    [['--writable', path, at()], 1, 'not empty'],
    [['--overlay', at('base.raw'), path, at('mnt')], 2, 'part of the input'],
    [['--overlay', at('no/folder.qcow2'), path, at('mnt')], 1, 'no such file'],
    [['--audit', path, path, at('mnt')], 2, 'one of the images'],
    [['--writable', '--ephemeral', path, at('mnt')], 2, 'choose one'],
    [['--writeback', path, at('mnt')], 2, '--writeback needs'],
    [['--uuid', 'x', path, at('mnt')], 2, '--uuid needs'],
    [['--name', 'a/b', path, at('mnt')], 2, '--name needs'],
    [['--out', 'vhdx', path, at('mnt')], 2, 'vhdx'],
    [[path], 2, 'mountpoint'],
  ];
  for (const [args, code, text] of cases) {
    const result = await vdmount(args);
    expect(result, args.join(' ')).toEqual({
      code,
      stdout: '',
      stderr: expect.stringMatching(/^vdmount: .*\n$/),
    });
    expect(result.stderr).toContain(text);
  }
  expect([mountsUnder(at()), readdirSync(at()).sort()]).toEqual([[], ['base.raw', 'mnt', 'top.qcow2']]);
  expectBytes(readFileSync(path), before);
});

test('evidence is read-only, keeps its access time, and leaves an audit trail', async () => {
  const at = scratch();
  const model = diskLike(MiB);
  await acquire(at, 'case', model);
  const bytes = readFileSync(at('case.E01'));
  writeFileSync(at('case.E01'), bytes.fill(0x55, 10_000, 10_100));
  utimesSync(at('case.E01'), 1000, 2000);
  const mounted = await mount(['--audit', at('audit'), '--on-corrupt', 'zero', at('case.E01')], at('mnt'));
  await expect(open(mounted.path('case.dd'), 'r+')).rejects.toThrow('EROFS');
  const read = readFileSync(mounted.path('case.dd'));
  await unmount(at('mnt'));
  const server = `127.0.0.1:${await freePort()}`;
  await vdmount([...NO_RETRIES, '--audit', at('audit'), `http://user:secret@${server}/x?secret`, at('mnt')]);

  expect(statSync(at('case.E01')).atimeMs).toBe(1_000_000);
  const text = readFileSync(at('audit'), 'utf8');
  const lines = text
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  expect(lines).toMatchObject([
    {
      event: 'mount',
      user: { uid: process.getuid() },
      options: { onCorrupt: 'zero' },
      sources: [{ location: at('case.E01'), size: bytes.length }],
      chain: [{ storedHashes: { md5: expect.any(String) } }],
    },
    { event: 'substitution' },
    { event: 'unmount', bytesWritten: 0, mountpoint: at('mnt') },
    { event: 'refused', image: `http://${server}/x` },
  ]);
  expect(text).not.toContain('secret');
  expect(sha256(read)).toBe(sha256(model.fill(0, lines[1].offset, lines[1].offset + lines[1].length)));
});

test('a block device is a source, and a place for an overlay', async () => {
  const at = scratch();
  const path = await overlayOn(at, noise(MiB));
  await run('qemu-img', ['rebase', '-u', '-b', at('base.raw'), '-F', 'raw', path]);
  writeFileSync(path, Buffer.concat([Buffer.concat([readFileSync(path)], 4 * 65536), noise(MiB)]));
  const device = (await run('losetup', ['--find', '--show', path])).trim();
  onTestFinished(() => run('losetup', ['--detach', device]));
  const mounted = await mount(['--writable', '--name', 'disk.dd', device], at('mnt'));
  await run('qemu-io', ['-f', 'raw', '-c', 'write -P 7 1k 200k', mounted.path('disk.dd')]);
  await unmount(at('mnt'));
  expect(existsSync(mounted.path('disk.dd'))).toBe(false);
  await expectQcow2(path, noise(MiB).fill(7, 1024, 201 * 1024));
});
