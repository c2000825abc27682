// AFF4 volumes in the shapes that aff4imager and the pmem tools give them.
import { copyFileSync, readFileSync, rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { verify } from '../../src/commands/inspect/verify/index.js';
import { openImage } from '../../src/index.js';
import { imageStream, SCHEMA, splitSet, volume } from '../support/aff4.js';
import { iso } from '../support/cd.js';
import { edit, put } from '../support/containers.js';
import { diskLike, expectImage, noise } from '../support/data.js';
import { nginx } from '../support/nginx.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const URN = 'aff4://volume-0001';
const DATA = diskLike(96 * KiB);
const file = () => scratch()('disk.aff4');
const member = (path, data, name = path) => ({
  turtle: `<${URN}/${path}> a aff4:Image .`,
  segments: { [name]: data },
});

test.each([
  ['my%20disk%C3%A9', 'my%2520disk%25C3%25A9'],
  ['my%20disk', 'my%20disk'],
  ['my%20disk', 'my disk'],
  ['C:/100%25', 'C%3A/100%2525'],
  ['été', '%e9t%e9'],
])('the stream %s is found as %s', async (path, name) => {
  await expectImage(await volume(file(), [member(path, DATA, name)]), DATA);
});

test('an image that is one member is checked by its CRC', async () => {
  const data = noise(64 * KiB);
  const path = await volume(file(), [member('dev/fd0', data)]);
  expect((await verify(path)).result).toBe('verified');
  edit(path, (bytes) => (bytes[bytes.indexOf(data) + 9] ^= 1));
  expect((await verify(path)).result).toBe('mismatch');
});

test('a deflated member may be too large for memory', async () => {
  const data = Buffer.concat([DATA, Buffer.alloc(65 * MiB), DATA]);
  await expectImage(await volume(file(), [member('dev/sda', data)], { flags: ['-1'] }), data);
});

test.each([
  ['A01', 'A02'],
  ['1', '2'],
])('a set that is split into .%s opens from any part', async (...suffixes) => {
  const at = scratch();
  const names = ['disk.aff4', ...suffixes.map((suffix) => `disk.aff4.${suffix}`)];
  await splitSet(
    names.map((name) => at(name)),
    DATA,
  );
  for (const name of names) await expectImage(at(name), DATA);
  await expectImage((await nginx(at())).url(names[0]), DATA);
  await run('zip', ['-q', '-0', 'case.zip', ...names], { cwd: at() });
  await expectImage(at('case.zip'), DATA);
  expect((await verify(at('case.zip'))).disks).toBeUndefined();

  const last = readFileSync(at(names[2]));
  const stranger = { turtle: '<aff4://other/disk> a aff4:Image .' };
  copyFileSync(await volume(file(), [stranger], { urn: 'aff4://other' }), at(names[2]));
  await expect(openImage(at(names[0]))).rejects.toThrow(`${names[2]}, is missing`);
  put(at(names[2]), last);
  rmSync(at(names[1]));
  await expect(openImage(at(names[0]))).rejects.toThrow(`is missing, with ${names[1]}`);
  await expectImage(at(names[0]), Buffer.from(DATA).fill(0, 32 * KiB, 64 * KiB), { onCorrupt: 'zero' });
});

test('memory is no disk, nor are the files beside it, but a disk beside it is', async () => {
  const ram = `${URN}/PhysicalMemory`;
  const parts = [
    imageStream(ram, DATA),
    { turtle: `<${ram}> a aff4:Image; aff4:category <${SCHEMA}memory/physical> .` },
    member('C/driver.sys', noise(4 * KiB)),
  ];
  await expect(openImage(await volume(file(), parts))).rejects.toThrow('an image of memory');
  const disk = await iso(scratch(), { file: 'text' });
  await expectImage(await volume(file(), [...parts, member('dev/sr0', disk)]), disk);
});
