import { copyFileSync, existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Rewrite } from '../../src/formats/qcow2/edit/rewrite.js';
import { mountImage } from '../../src/index.js';
import { backup } from '../../src/commands/backup/index.js';
import { qemuDirtyRanges } from '../support/bitmaps.js';
import { diskLike } from '../support/data.js';
import { mount } from '../support/mount.js';
import { expectQcow2, overlayOn, qemuRead } from '../support/qcow2.js';
import { qemuImg, qemuIo, run, until } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { vdmount, vdmountOk } from './in-process.js';

const KiB = 1024;
const inKiB = (...ranges) => ranges.map((range) => range.map((value) => value * KiB));
const bitmapsOf = async (path) =>
  JSON.parse(await qemuImg('info', '--output=json', path))['format-specific'].data.bitmaps;

test("enabled bitmaps, QEMU's too, note a mount's writes; merging and resizing keep them", async () => {
  const at = scratch();
  const path = await overlayOn(at, diskLike(2048 * KiB));
  await qemuImg('bitmap', '--add', '-g', '4k', path, 'theirs');
  await vdmountOk('bitmap', '--add', path, 'ours');
  await vdmountOk('bitmap', '--add', '--disable', '-g', '512', path, 'off');
  await qemuIo(path, 'qcow2', 'write 1M 1k');
  const mounted = await mount(['--writable', path], at('mnt'));
  await qemuIo(mounted.path('top.dd'), 'raw', 'write 5k 4k', 'write -z -u 256k 128k');
  await mounted.unmount();
  expect(await qemuDirtyRanges(path, 'theirs')).toEqual(inKiB([4, 12], [256, 384], [1024, 1028]));
  expect(await qemuDirtyRanges(path, 'ours')).toEqual(inKiB([0, 64], [256, 384], [1024, 1088]));
  expect(await qemuDirtyRanges(path, 'off')).toEqual([]);

  copyFileSync(path, at('copy.qcow2'));
  await vdmountOk('bitmap', '--clear', '--merge', 'theirs', path, 'ours');
  await vdmountOk('bitmap', '--merge', 'theirs', '-b', at('copy.qcow2'), '--enable', path, 'off');
  await vdmountOk('resize', '--shrink', path, '320k');
  await vdmountOk('resize', path, '1M');
  await vdmountOk('bitmap', '--remove', path, 'theirs');
  expect(await qemuDirtyRanges(path, 'off')).toEqual(inKiB([4, 12], [256, 1024]));
  expect(await qemuDirtyRanges(path, 'ours')).toEqual(inKiB([0, 64], [256, 1024]));
  await qemuImg('check', path);
});

test('a killed mount leaves the bitmap flagged, and backup refuses it', async () => {
  const at = scratch();
  const path = await overlayOn(at, diskLike(1024 * KiB));
  await vdmountOk('bitmap', '--add', path, 'b');
  mkdirSync(at('mnt'));
  const { file, pid } = await mountImage(path, at('mnt'), { writable: true });
  await qemuIo(file, 'raw', 'write 0 1k');
  process.kill(pid, 'SIGKILL');
  await until(() => bitmapsOf(path).catch(() => undefined));
  expect(await bitmapsOf(path)).toMatchObject([{ flags: ['in-use', 'auto'] }]);
  expect((await vdmount(['backup', '--bitmap', 'b', path, at('full.qcow2')])).stderr).toContain(
    'may have missed changes',
  );
  await vdmountOk('bitmap', '--remove', '--add', path, 'b');
  expect(await bitmapsOf(path)).toMatchObject([{ flags: ['auto'] }]);
  await qemuImg('check', path);
});

test('a full backup, then one with only the changed clusters', async () => {
  const at = scratch();
  const path = await overlayOn(at, diskLike(2048 * KiB));
  await vdmountOk('bitmap', '--add', path, 'b');
  await vdmountOk('backup', '--bitmap', 'b', path, at('0.qcow2'));
  await expectQcow2(at('0.qcow2'), await qemuRead(path));
  await qemuIo(path, 'qcow2', 'write -P 1 70k 1k', 'write -z 0 64k');
  await vdmountOk('backup', '--bitmap', 'b', '-b', '0.qcow2', path, at('1.qcow2'));
  await expectQcow2(at('1.qcow2'), await qemuRead(path));
  const own = JSON.parse(await qemuImg('map', '--output=json', at('1.qcow2'))).filter(
    ({ depth }) => depth === 0,
  );
  expect(own).toMatchObject([
    { start: 0, length: 64 * KiB, zero: true },
    { start: 64 * KiB, length: 64 * KiB, data: true },
  ]);
  expect(await qemuDirtyRanges(path, 'b')).toEqual([]);
  expect((await vdmount(['backup', '--bitmap', 'b', path, at('1.qcow2')])).stderr).toContain(
    'never replaces',
  );
});

test('several images are one transaction', async () => {
  const at = scratch();
  const first = await overlayOn(at, diskLike(2048 * KiB));
  await vdmountOk('bitmap', '--add', first, 'b');
  await qemuIo(first, 'qcow2', 'write 0 64k');
  copyFileSync(first, at('second.qcow2'));
  const jobs = [first, at('second.qcow2')].map((image) => ({ image, target: `${image}.backup` }));
  async function expectRanges(ranges) {
    for (const { image } of jobs) expect(await qemuDirtyRanges(image, 'b')).toEqual(ranges);
    for (const { image } of jobs) await qemuImg('check', image);
    for (const { target } of jobs) expect(existsSync(target)).toBe(ranges.length === 0);
  }

  mkdirSync(at('small'));
  await run('mount', ['-t', 'tmpfs', '-o', 'size=512k', 'tmpfs', at('small')]);
  writeFileSync(at('small/kept'), '');
  const full = await vdmount([
    'backup',
    '--bitmap',
    'b',
    first,
    jobs[0].target,
    jobs[1].image,
    at('small/target'),
  ]);
  expect(full).toMatchObject({ code: 1, stderr: expect.stringContaining('no space left') });
  expect(readdirSync(at('small'))).toEqual(['kept']);
  await expectRanges(inKiB([0, 64]));

  const { switchOver } = Rewrite.prototype;
  const spy = vi
    .spyOn(Rewrite.prototype, 'switchOver')
    .mockImplementationOnce(switchOver)
    .mockRejectedValueOnce(new Error('injected'));
  onTestFinished(() => spy.mockRestore());
  await expect(backup('b', jobs)).rejects.toThrow('injected');
  await expectRanges(inKiB([0, 64]));

  await backup('b', jobs);
  await expectRanges([]);
});
