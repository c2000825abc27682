// Flags that scripts for qemu-img use. Each line runs with both programs, and QEMU judges the results.
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { MiB } from '../../src/base/units.js';
import { diskLike, expectBytes, noise } from '../support/data.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { expectRefusal, expectSameJson, succeed } from './kinds.js';

function setUp() {
  const at = scratch();
  fs.writeFileSync(at('base.raw'), noise(MiB));
  const qemu = (line) => run('qemu-img', line.split(' '), { cwd: at() });
  const ours = (line) => succeed(at, ...line.split(' '));
  /** Runs the line with our program on the file `ours`, and with QEMU on `theirs`. */
  async function twice(line) {
    await ours(line.replaceAll('@', 'ours'));
    await qemu(line.replaceAll('@', 'theirs'));
  }
  /** How many bytes of the disk have a place in the file. */
  const placed = async (name) =>
    JSON.parse(await qemu(`map --output=json ${name}`))
      .filter(({ depth, offset }) => depth === 0 && offset !== undefined)
      .reduce((sum, { length }) => sum + length, 0);
  return { at, qemu, ours, twice, placed };
}

test.each([
  ['metadata', '-o cluster_size=512'],
  ['falloc', '-o compat=0.10'],
  ['full', '-o extended_l2=on'],
  ['full', '-o data_file=@.data'],
  ['metadata', '-b base.raw -F raw'],
])('resize --preallocation=%s of a qcow2 with %s', async (mode, settings) => {
  const { at, qemu, twice, placed } = setUp();
  await twice(`create -f qcow2 ${settings} @ 256k`);
  await twice(`resize --preallocation=${mode} @ +2M`);
  await qemu('check ours');
  await qemu('compare ours theirs');
  expect(await placed('ours')).toBe(await placed('theirs'));
  const used = fs.statSync(at(settings.includes('data_file') ? 'ours.data' : 'ours')).blocks * 512;
  expect(used >= 2 * MiB).toBe(mode !== 'metadata');
});

test('preallocated clusters do not show what a shrink has freed', async () => {
  const { at, qemu, ours } = setUp();
  await qemu('convert -O qcow2 base.raw disk');
  await qemu('snapshot -c first disk');
  await qemu('snapshot -d first disk');
  await run('qemu-io', ['-c', 'discard 64k 960k', '-d', 'ignore', at('disk')]);
  await qemu('resize --shrink disk 64k');
  await ours('resize --preallocation metadata disk 1M');
  await qemu('check disk');
  await qemu('convert disk result');
  expectBytes(fs.readFileSync(at('result')), noise(MiB).fill(0, 65_536));
});

test('resize preallocates a raw file, and amend takes a size', async () => {
  const { at, qemu, ours, twice } = setUp();
  await ours('resize --preallocation=falloc base.raw 3M');
  expect(fs.statSync(at('base.raw')).blocks * 512).toBeGreaterThanOrEqual(3 * MiB);
  await expectRefusal(at, 'resize --shrink --preallocation=full base.raw 1M'.split(' '), /that grows/, 2);
  await twice('convert -O qcow2 -o compat=0.10 base.raw @');
  await twice('amend -o compat=1.1,size=5M @');
  expect(await qemu('info ours')).toMatch(/5242880 bytes.*compat: 1.1/s);
  await qemu('compare ours theirs');
  await expectRefusal(at, 'amend -o size=1M ours'.split(' '), /pass --shrink/);
});

test.each(['', ',data_file_raw=on', ',extended_l2=on,preallocation=full'])(
  'convert -o data_file=FILE%s',
  async (more) => {
    const { at, qemu, twice, placed } = setUp();
    const bytes = diskLike(3 * MiB + 512);
    fs.writeFileSync(at('disk.raw'), bytes);
    await twice(`convert -O qcow2 -o data_file=@.data${more} disk.raw @`);
    await qemu('check ours');
    await qemu('compare ours disk.raw');
    expectBytes(fs.readFileSync(at('ours.data')), bytes);
    await expectSameJson(at, 'info', 'ours');
    if (more.includes('raw')) expect(await placed('ours')).toBe(bytes.length);
  },
);

test('a data file is found from another folder, and never takes the place of other data', async () => {
  const { at, ours } = setUp();
  fs.mkdirSync(at('below'));
  for (let again = 0; again < 2; again++) await ours('create --force -o data_file=below/data below/disk 1M');
  await ours('map below/disk');
  for (const [settings, message, code] of [
    ['data_file=base.raw', /base.raw: the file exists/, 1],
    ['data_file=new', /the image itself/, 2],
    ['data_file_raw=on', /needs data_file/, 2],
    ['data_file=data,compat=0.10', /needs compat=1.1/, 2],
  ])
    await expectRefusal(at, ['create', '-o', settings, 'new', '1M'], message, code);
  expect(fs.readdirSync(at()).sort()).toEqual(['base.raw', 'below']);
  expectBytes(fs.readFileSync(at('base.raw')), noise(MiB));
});

test.each(['', 'bs=1000 count=5 skip=2 ', '-O qcow2 bs=64k skip=3 '])('dd %s', async (operands) => {
  const { qemu, twice } = setUp();
  await qemu('convert -O vmdk base.raw source');
  await twice(`dd ${operands}if=source of=@`);
  await qemu('compare ours theirs');
  const sizeOf = async (name) => JSON.parse(await qemu(`info --output=json ${name}`))['virtual-size'];
  expect(await sizeOf('ours')).toBe(await sizeOf('theirs'));
});

test('images may be named by options, or by JSON in single quotes', async () => {
  const { at, qemu, ours, twice } = setUp();
  await qemu(`convert -O qcow2 base.raw a,"it's"`);
  const options = `driver=qcow2,file.filename=a,,"it's"`;
  await expectSameJson(at, 'info', '--image-opts', options);
  await expectSameJson(at, 'info', `json:{'driver':"qcow2",'file':{'filename':'a,"it\\'s"'}}`);
  await ours(`compare --image-opts ${options} driver=raw,file=base.raw`);
  await ours(`resize --image-opts ${options} 2M`);
  for (const source of [options, `driver=file,filename=a,,"it's"`]) {
    fs.rmSync(at('ours'), { force: true });
    await twice(`convert --image-opts ${source} @`);
    await qemu('compare -f raw -F raw ours theirs');
  }
});

test('check -r clears the autoclear bits that it does not know', async () => {
  const { at, qemu, ours } = setUp();
  await qemu('create -f qcow2 disk 1M');
  fs.writeFileSync(at('disk'), fs.readFileSync(at('disk')).fill(0x80, 88, 89));
  await ours('check disk');
  expect(fs.readFileSync(at('disk'))[88]).toBe(0x80);
  await ours('check -r leaks disk');
  expect(fs.readFileSync(at('disk'))[88]).toBe(0);
});

test('amend -o data_file follows a data file that has moved', async () => {
  const { at, qemu, ours } = setUp();
  await ours('convert -O qcow2 -o extent_size_hint=0,data_file=old,data_file_raw=on base.raw disk');
  fs.renameSync(at('old'), at('new'));
  await ours('amend -o data_file=new,data_file_raw=off disk');
  await qemu('compare base.raw disk');
  expect(await qemu('info disk')).toContain('data file raw: false');
  await expect(ours('amend -o data_file_raw=on disk')).rejects.toThrow('only be turned on for a new image');
  await ours('create plain 1M');
  await expect(ours('amend -o data_file=new plain')).rejects.toThrow('an image that has one');
});
