import {
  closeSync,
  mkdirSync,
  openSync,
  readFileSync,
  truncateSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { gzipSync } from 'node:zlib';
import { expect, test, vi } from 'vitest';
import { silentLog } from '../../src/base/report.js';
import { GiB, KiB } from '../../src/base/units.js';
import { openImage } from '../../src/index.js';
import { diskLike, expectImage, noise } from '../support/data.js';
import { qemuImg, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { descriptor, stream } from './vmdk-builders.js';

const BYTES = diskLike(700 * KiB);
const DISK = stream(BYTES);
const OVF = { 'vm.ovf': '<Envelope/>' };

/** Packs files with tar, under a name that does not give the format away. */
async function pack(files, options = [], at = scratch()) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(at(name, '..'), { recursive: true });
    if (content !== undefined) writeFileSync(at(name), content);
  }
  await run('tar', ['-C', at(), ...options, '-cf', at('packed'), ...Object.keys(files)]);
  return at('packed');
}

test.each(['ustar', 'gnu', 'pax'])('a disk with a long name is read from a %s archive', async (format) => {
  const folder = `${'ordner '.repeat(15)}ä`;
  const files = { [`${folder}/vm.ovf`]: '<Envelope/>', 'cd.iso': noise(5000), [`${folder}/d.vmdk`]: DISK };
  await expectImage(await pack(files, [`--format=${format}`]), BYTES);
});

test('what qemu-img writes, chunks, a descriptor with its extent and a raw disk are read', async () => {
  const at = scratch();
  writeFileSync(at('raw'), BYTES);
  await qemuImg(
    'convert',
    '-f',
    'raw',
    '-O',
    'vmdk',
    '-o',
    'subformat=streamOptimized',
    at('raw'),
    at('d.vmdk'),
  );
  const flat = descriptor('vmfs', [`RW ${BYTES.length / 512} VMFS "d-flat.vmdk"`]);
  for (const files of [
    { '._d.vmdk': 'attributes', 'd.vmdk': readFileSync(at('d.vmdk')) },
    { 'd.vmdk.000000000': DISK.subarray(0, 10_000), 'd.vmdk.000000001': DISK.subarray(10_000) },
    { 'd-flat.vmdk': BYTES, 'd.vmdk': flat },
    { 'd.img': BYTES },
    { 'floppy.img': noise(4096), 'd.vmdk': DISK },
  ]) {
    await expectImage(await pack({ ...OVF, ...files }), BYTES);
  }
});

test.each(['gnu', 'pax'])('a disk behind a member of 9 GiB is found in a %s archive', async (format) => {
  const at = scratch();
  const tail = readFileSync(await pack({ 'd.vmdk': DISK }));
  writeFileSync(at('vm.ovf'), '<Envelope/>');
  writeFileSync(at('big.iso'), '');
  truncateSync(at('big.iso'), 9 * GiB);
  // Only the headers are taken from tar; the member's zeros stay a hole.
  await run('sh', ['-c', `tar --format=${format} -cf - vm.ovf big.iso | head -c 8192 > packed`], {
    cwd: at(),
  });
  const start = readFileSync(at('packed')).lastIndexOf('ustar') - 257 + 512;
  const fd = openSync(at('packed'), 'r+');
  writeSync(fd, tail, 0, tail.length, start + 9 * GiB);
  closeSync(fd);
  await expectImage(at('packed'), BYTES);
});

test('of several disks the first is shown, with a warning that lists them', async () => {
  const log = { ...silentLog, warn: vi.fn() };
  const path = await pack({ ...OVF, 'z.vmdk': DISK, 'a.vmdk': stream(noise(4096)) });
  await expectImage(path, BYTES, { log });
  expect(log.warn.mock.calls[0][1]).toContain('1 (z.vmdk), 2 (a.vmdk)');
  for (const disk of ['2', 'a.vmdk']) await expectImage(path, noise(4096), { disk });
  await expect(openImage(path, { disk: '3' })).rejects.toThrow('has no disk 3');
});

test('a disk may be compressed', async () => {
  await expectImage(await pack({ ...OVF, 'd.vmdk.gz': gzipSync(DISK) }), BYTES);
});

test('a tar that holds no disk, and is not named as an archive, is a raw disk', async () => {
  const path = await pack({ 'notes.txt': 'see vm.ovf\n' });
  await expectImage(path, readFileSync(path));
});

test.each([
  ['d.vmdk is named as a VMDK image, but lacks the signature', { 'd.vmdk': Buffer.from(DISK).fill(0, 0, 4) }],
  ['holds no disk', { 'vm.nvram': noise(4096) }],
  ['a chunk of d.vmdk is missing', { 'd.vmdk.000000000': 'a', 'd.vmdk.000000002': 'c' }],
  ['d.vmdk: its extent ../raw is missing', { 'd.vmdk': descriptor('vmfs', ['RW 1 VMFS "../raw"']) }],
  [
    'its parent p is missing from the archive',
    { 'd.vmdk': descriptor('custom', ['RW 1 ZERO'], { parentCid: '1', hint: 'p' }) },
  ],
])('refused: %s', async (message, files) => {
  await expect(openImage(await pack({ ...OVF, ...files }))).rejects.toThrow(message);
});

test.each(['gnu', 'pax'])('a sparse member of a %s archive is read', async (format) => {
  const at = scratch();
  writeFileSync(at('d.img'), BYTES);
  truncateSync(at('d.img'), GiB / 64);
  const path = await pack({ ...OVF, 'd.img': undefined }, ['--sparse', `--format=${format}`], at);
  await expectImage(path, readFileSync(at('d.img')));
});

test('a truncated or damaged archive is refused', async () => {
  const path = await pack({ ...OVF, 'd.vmdk': DISK }, ['--format=ustar']);
  const whole = readFileSync(path);
  truncateSync(path, 20_000);
  await expect(openImage(path)).rejects.toThrow('truncated: it ends within d.vmdk');
  writeFileSync(path, whole.fill('7', 1024 + 130, 1024 + 131));
  await expect(openImage(path)).rejects.toThrow('a tar header is damaged (at byte 1024)');
});
