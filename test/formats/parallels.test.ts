import { readFileSync, rmSync, truncateSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { openImage } from '../../src/index.js';
import { vdmount, vdmountOk } from '../commands/in-process.js';
import { put } from '../support/containers.js';
import { diskLike, expectBytes, expectImage, noise, random, readRange } from '../support/data.js';
import { writeFolder } from '../support/folder.js';
import { mount } from '../support/mount.js';
import { nginx } from '../support/nginx.js';
import { expanding, guidOf, parallelsDisk, TOP } from '../support/parallels.js';
import { attempt, qemuImg, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { warningsFor } from '../support/warnings.js';

const DESCRIPTOR = 'DiskDescriptor.xml';
const SIZES = [40_960, 20_992];
const imageName = (storage, guid = TOP) => `vm.hdd.${storage}.{${guid}}.hds`;

test.each([512, 65_536, 2 ** 20])(
  'an image from qemu-img with clusters of %i reads back',
  async (cluster) => {
    const at = scratch();
    const bytes = diskLike(1_500_160);
    await qemuImg(
      'convert',
      '-O',
      'parallels',
      '-o',
      `cluster_size=${cluster}`,
      put(at('raw'), bytes),
      at('image'),
    );
    await expectImage(at('image'), bytes);
  },
);

test.each([false, true])('both signatures read as in QEMU, which opens the overlay: old %s', async (old) => {
  const at = scratch();
  const cluster = 63 * 512;
  const bytes = noise(5 * cluster - 512).fill(0, cluster, 2 * cluster);
  put(
    at('disk.hds'),
    expanding(bytes, cluster, (index) => index !== 1, old),
  );
  await vdmountOk('create', '-b', at('disk.hds'), at('overlay'));
  expect(await warningsFor(at('overlay'), bytes)).toEqual([]);
  await qemuImg('convert', at('overlay'), at('raw'));
  expectBytes(readFileSync(at('raw')), bytes);
});

test.each([1, 2, 3, 4, 5, 6])('a random disk reads back in each of its states: seed %i', async (seed) => {
  const next = random(seed);
  const sizes = Array.from({ length: 1 + next(4) }, () => 512 * (1 + next(150)));
  const options = { plain: seed % 2 === 0, top: seed % 3 ? TOP : guidOf(99), cluster: 512 * (1 + next(9)) };
  const { files, states } = parallelsDisk(next, sizes, 1 + (seed % 4), options);
  const folder = writeFolder(scratch()('vm.hdd'), files);
  await expectImage(folder, states.pop());
  for (const [level, state] of states.entries())
    await expectImage(folder, state, { snapshot: guidOf(level + 1) });
  await expect(openImage(folder, { snapshot: 'other' })).rejects.toThrow('has no snapshot other');
});

test('a disk opens by its descriptor, its machine, from a server and in an archive', async () => {
  const at = scratch();
  const { files, states } = parallelsDisk(random(1), SIZES, 2);
  const folder = writeFolder(at('vm.pvm', 'vm.hdd'), { ...files, 'vm.hdd': '' });
  await run('tar', ['cf', 'vm.ova', 'vm.pvm'], { cwd: at() });
  const url = (await nginx(at())).url('vm.pvm/vm.hdd/');
  for (const name of [`${folder}/${DESCRIPTOR}`, at('vm.pvm'), url, at('vm.ova')])
    await expectImage(name, states[1]);
  expect(await vdmountOk('info', folder)).toContain(guidOf(1));

  const mounted = await mount(['--overlay', at('overlay'), folder], at('mnt'));
  expectBytes(readFileSync(mounted.path('vm.dd')), states[1]);
  expect((await attempt('qemu-img', ['convert', '-U', at('overlay'), at('raw')])).stderr).toMatch(
    /vdmount-|backing_format/,
  );
  expect((await vdmount(['--writable', folder, scratch()()])).stderr).toContain('--overlay');
  writeFolder(at('vm.pvm', 'second.hdd'), files);
  await expect(openImage(at('vm.pvm'))).rejects.toThrow('name one of second.hdd, vm.hdd');
});

test.each([
  ['split', SIZES, 1, false],
  ['split and plain', SIZES, 1, true],
  ['snapshotted', [40_960], 2, false],
])(
  'one image of a %s disk stands for the disk, and without the descriptor draws a warning',
  async (_, sizes, depth, plain) => {
    const { files, states } = parallelsDisk(random(1), sizes, depth, { plain });
    const folder = writeFolder(scratch()('vm.hdd'), files);
    const path = `${folder}/${imageName(0)}`;
    expect(await warningsFor(path, states.at(-1))).toEqual([]);
    await qemuImg('convert', '-f', plain ? 'raw' : 'parallels', path, `${folder}/raw`);
    const bytes = readFileSync(`${folder}/raw`);
    const alone = [expect.stringContaining('only one of the 2 images')];
    if (!plain) expect(await warningsFor(path, bytes, { format: 'parallels' })).toEqual(alone);
    rmSync(`${folder}/${DESCRIPTOR}`);
    expect(await warningsFor(path, bytes)).toEqual([expect.stringContaining('may be only one image')]);
  },
);

test('the only image of a disk draws none', async () => {
  const { files, states } = parallelsDisk(random(1), [40_960], 1);
  expect(await warningsFor(`${writeFolder(scratch()('vm.hdd'), files)}/${imageName(0)}`, states[0])).toEqual(
    [],
  );
});

function edited(from, to) {
  const { files, states } = parallelsDisk(random(1), SIZES, 2, { plain: true });
  const descriptor = files[DESCRIPTOR].toString().replace(from, to);
  return { folder: writeFolder(scratch()('vm.hdd'), { ...files, [DESCRIPTOR]: descriptor }), states };
}

test.each([
  ['do not cover the disk', '<Start>80', '<Start>81'],
  ['do not cover the disk', '<Disk_size>121', '<Disk_size>122'],
  ['form a loop', `<ParentGUID>{${guidOf(0)}`, `<ParentGUID>{${TOP}`],
  ['does not list the snapshot', `<ParentGUID>{${guidOf(1)}`, `<ParentGUID>{${guidOf(7)}`],
  ['has no image for the snapshot', `<Image><GUID>{${guidOf(1)}`, `<Image><GUID>{${guidOf(7)}`],
  ['one file for two images', imageName(1), imageName(0)],
  ['other.hds is missing', imageName(1), 'other.hds'],
  ["outside the image's folder", imageName(1), '../other.hds'],
  ['not an expanding', 'Plain', 'Compressed'],
  ['encrypted Parallels disk', `<Engine>{${guidOf(0)}`, `<Engine>{${guidOf(1)}`],
  ['padding', '<Padding>0', '<Padding>1'],
  ['not valid XML', '</Parallels_disk_image>', ''],
  ['not valid XML', /(<Par.*?>)/, '<!DOCTYPE a [<!ENTITY b "c"><!ENTITY a "&b;&b;">]>$1&a;'],
  ['nested more than', '<Padding>', '<a>'.repeat(100)],
])('a descriptor is refused: %s', async (cause, from, to) => {
  await expect(openImage(edited(from, to).folder)).rejects.toThrow(cause);
});

test("another machine's absolute paths lead into the folder, and a cut image gives errors", async () => {
  const { folder, states } = edited(/<File>/g, '<File>/Users/someone/vm.pvm/vm.hdd/');
  await expectImage(folder, states[1]);
  truncateSync(`${folder}/${imageName(0, guidOf(1))}`, 512);
  const image = await openImage(folder);
  onTestFinished(() => image.close());
  await expect(readRange(image)).rejects.toThrow('may be truncated');
});

test('a base in another folder is not mistaken for the image of its name that lies over it', async () => {
  const at = scratch();
  const { files, states } = parallelsDisk(random(1), [409_600], 2);
  const [base, top] = [imageName(0, guidOf(1)), imageName(0)];
  writeFolder(at('base.hdd'), { [top]: files[base] });
  const descriptor = files[DESCRIPTOR].toString().replace(base, at('base.hdd', top));
  const folder = writeFolder(at('vm.hdd'), { [DESCRIPTOR]: descriptor, [top]: files[top] });
  await expectImage(folder, states[1], { allowRef: [at('base.hdd')] });
  await expect(openImage(folder)).rejects.toThrow('--allow-ref');
});

test('neither a lost descriptor nor the empty file beside it passes for a raw disk', async () => {
  const { files } = parallelsDisk(random(1), SIZES, 1);
  const folder = writeFolder(scratch()('vm.hdd'), { ...files, 'vm.hdd': '' });
  await expect(openImage(`${folder}/vm.hdd`)).rejects.toThrow('name the .hdd folder');
  for (const length of [0, 1900]) {
    put(`${folder}/${DESCRIPTOR}`, Buffer.alloc(length));
    await expect(openImage(folder)).rejects.toThrow(`${DESCRIPTOR}.Backup`);
  }
});
