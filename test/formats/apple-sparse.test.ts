import { readFileSync, rmSync, symlinkSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { openImage } from '../../src/index.js';
import { vdmountOk } from '../commands/in-process.js';
import { sparseBundle, sparseImage } from '../support/apple.js';
import { put } from '../support/containers.js';
import { expectBytes, expectImage, noise, random, readRange } from '../support/data.js';
import { writeFolder } from '../support/folder.js';
import { mount } from '../support/mount.js';
import { nginx } from '../support/nginx.js';
import { attempt, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { warningsFor } from '../support/warnings.js';

const BAND = 8192;
/** Band 2 is absent, and band 3 is short. */
const bytes = noise(18 * BAND + 512)
  .fill(0, 2 * BAND, 3 * BAND)
  .fill(0, 3 * BAND + 1000, 4 * BAND);
const bundleIn = (at, more = {}) =>
  writeFolder(at('disk.sparsebundle'), { ...sparseBundle(bytes, BAND), ...more });

test.each([1, 2, 3])('a sparse image with several index nodes reads back: seed %i', async (seed) => {
  const next = random(seed);
  const disk = noise(512 * (2600 + next(100)) * seed, seed);
  for (let holes = 9; holes-- > 0;) disk.subarray(next(disk.length)).subarray(0, next(20_000)).fill(0);
  await expectImage(put(scratch()('image'), sparseImage(disk, 512 * seed)), disk);
});

test('a damaged sparse image gives errors, not zeros', async () => {
  const at = scratch();
  const opening = (edit) => openImage(put(at('disk.sparseimage'), edit(sparseImage(bytes, BAND))));
  await expect(opening((file) => file.fill(file.subarray(64, 68), 68, 72))).rejects.toThrow('a band twice');
  await expect(opening((file) => file.fill(9, 64, 65))).rejects.toThrow('past the end of the disk');
  await expect(opening((file) => file.fill(32, 26, 27))).rejects.toThrow('lacks its signature');
  const image = await opening((file) => file.subarray(0, -1));
  onTestFinished(() => image.close());
  await expect(readRange(image)).rejects.toThrow('may be truncated');
});

test('a bundle opens as a folder, by its property list, from a server and in an archive', async () => {
  const at = scratch();
  const folder = bundleIn(at);
  await run('tar', ['cf', 'disk.ova', 'disk.sparsebundle'], { cwd: at() });
  const url = (await nginx(at())).url('disk.sparsebundle');
  for (const name of [`${folder}/Info.plist`, url, `${url}/`, at('disk.ova')]) await expectImage(name, bytes);
  expectBytes(readFileSync((await mount([folder], at('mnt'))).path('disk.dd')), bytes);
});

test('an overlay on a bundle is refused by QEMU, and notices a changed band', async () => {
  const at = scratch();
  await vdmountOk('create', '-b', bundleIn(at), at('overlay'));
  expect(await warningsFor(at('overlay'), bytes)).toEqual([]);
  expect((await attempt('qemu-img', ['convert', at('overlay'), at('raw')])).stderr).toMatch(
    /vdmount-|backing_format/,
  );
  bundleIn(at, { 'bands/2': 'new' });
  await expect(expectImage(at('overlay'), bytes)).rejects.toThrow('other content');
});

test('a band is zeros only if it is surely absent', async () => {
  const at = scratch();
  const folder = bundleIn(at);
  const served = async (config) => (await nginx(at(), { config })).url('disk.sparsebundle');
  const image = await openImage(await served('location ~ /bands/5$ { return 403; }'));
  onTestFinished(() => image.close());
  await expect(readRange(image, 5 * BAND, 512)).rejects.toMatchObject({ code: 'EACCES' });
  const anything = await served('location / { try_files $uri /disk.sparsebundle/Info.plist; }');
  await expect(openImage(anything)).rejects.toThrow('files that do not exist');
  const failing = await served('location ~ /bands/absent$ { return 503; }');
  await expect(openImage(failing, { retryFor: 0 })).rejects.toThrow('503');

  symlinkSync('gone', `${folder}/bands/2`);
  await expect(openImage(folder)).rejects.toThrow('bands/2');
  rmSync(`${folder}/bands`, { recursive: true });
  await expect(openImage(folder)).rejects.toThrow('bands is missing');
  await expect(openImage(await served(''))).rejects.toThrow('does not have bands/0');
});

test.each(['A', '.a.icloud', 'a.part'])('a band that is there only as %s is not zeros', async (name) => {
  const folder = bundleIn(scratch(), { [`bands/${name}`]: 'x', 'bands/._2': 'x', 'bands/.DS_Store': 'x' });
  expect(await warningsFor(folder, bytes)).toEqual([]);
  rmSync(`${folder}/bands/a`);
  await expect(openImage(folder)).rejects.toThrow(`bands/a is missing, though bands/${name} is there`);
});

test('an archive that lacks all the bands draws a warning', async () => {
  const at = scratch();
  bundleIn(at);
  await run('tar', ['cf', 'disk.tar', '--exclude=bands', 'disk.sparsebundle'], { cwd: at() });
  expect(await warningsFor(at('disk.tar'), Buffer.alloc(bytes.length))).toEqual([
    expect.stringContaining('no bands'),
  ]);
});

test.each([0, 494])('a property list of %i zeros does not pass for a raw disk', async (length) => {
  const spare = sparseBundle(bytes, BAND)['Info.plist'];
  const folder = bundleIn(scratch(), { 'Info.plist': Buffer.alloc(length), 'Info.bckup': spare });
  await expect(openImage(folder)).rejects.toThrow('Info.bckup, so name the other');
  await expectImage(`${folder}/Info.bckup`, bytes);
});
