// Which file in an archive is the disk, and what it may refer to.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { openImage } from '../../src/index.js';
import { quickDisk } from '../compression/packers.js';
import { descriptor } from '../formats/vmdk-builders.js';
import { vdmountOk } from '../commands/in-process.js';
import { diskLike, expectImage, noise } from '../support/data.js';
import { faultyHttp } from '../support/faulty-http.js';
import { mount } from '../support/mount.js';
import { nbdkit } from '../support/nbd.js';
import { attempt, qemuIo } from '../support/run.js';
import { warningsFor } from '../support/warnings.js';
import { packed } from './packing.js';

const DISK = diskLike(256 * KiB);
const OTHER = noise(64 * KiB, 2);
const CLUTTER = {
  disk: DISK,
  'in/README': 'Read me.\n',
  'in/SHA256SUMS': '0 disk\n',
  'in/manifest-md5.txt': '0 disk\n',
  'in/notes': 'Some notes.\n',
  'in/__MACOSX/._disk.img': 'attributes',
};
const ARCHIVERS = [
  'zip -qry1 ../a.zip .; mv ../a.zip ../a',
  'tar cf ../a .',
  '7zz a -mx1 -snl ../a.7z .; mv ../a.7z ../a',
];
const convert = (format, name) => `qemu-img convert -f raw -O ${format} ../disk ${name}`;

test.each([
  ['a bag', 'mkdir data; cp ../disk data/d.img'],
  ['an ISO', 'cp ../disk cd.iso'],
  ['a raw disk that shows nothing', 'cp ../disk sda'],
  ['an image with an odd name', `${convert('qcow2', 'vm.bin')}; head -c 1M /dev/zero > memory`],
  ['a numbered set', 'split -b 100k -d -a3 --numeric-suffixes=1 ../disk d.; echo log > d.001.txt'],
  ['a lettered set', 'split -b 100k ../disk d.img.'],
  ['a VMDK with its extents', convert('vmdk -o subformat=twoGbMaxExtentSparse', 'd.vmdk')],
  ['a compressed image', 'gzip < ../disk > d.img.gz; zip -q docs.zip notes'],
  ['an archive', 'cp ../disk d.img; zip -qm inner.zip d.img'],
  ['an archive in volumes', 'cp ../disk d.img; zip -qm0 -s 100k inner.zip d.img'],
  [
    'a child with its parents',
    `${convert('qcow2', 'a.qcow2')}; qemu-img create -f qcow2 -F qcow2 -b a.qcow2 b.qcow2`,
  ],
  [
    'a symbolic link',
    'mkdir blobs; cp ../disk blobs/1f; ln -s blobs to; ln -s to/1f d.img; ln -s /etc/passwd e.img',
  ],
])('it is chosen without a word: %s', async (_, script) => {
  const at = await packed(CLUTTER, `cd in; ${script}`);
  for (const archiver of ARCHIVERS) {
    await packed({}, `cd ${at('in')}; ${archiver}`);
    expect(await warningsFor(at('a'), DISK), archiver).toEqual([]);
  }
});

test('so are evidence in segments, a file system with an odd name, and a file with two names', async () => {
  const evidence = noise(2 * MiB + 512);
  const at = await packed(
    { evidence, 'a.img': DISK, memory: noise(MiB) },
    `ewfacquire -u -q -S 1MiB -t case evidence; zip -1 e.zip case.E03 case.E02 case.E01
     mkfs.fat -C volume 360; zip f.zip memory volume
     ln a.img b.img; ln -s a.img c.img; tar cf l.tar c.img a.img b.img`,
  );
  expect(await warningsFor(at('e.zip'), evidence)).toEqual([]);
  expect(await warningsFor(at('f.zip'), readFileSync(at('volume')))).toEqual([]);
  expect(await warningsFor(at('l.tar'), DISK)).toEqual([]);
  await expectImage(at('l.tar'), DISK, { disk: 'b.img' });
});

test('an extent is no disk of its own, and none leads out of the archive', async () => {
  const over = (name) => descriptor('vmfs', [`RW ${DISK.length / 512} VMFS "${name}"`]);
  const at = await packed(
    { 'x.img': DISK, 'in/d.vmdk': over('x.img'), 'in/up.vmdk': over('../x.img') },
    `cd in; tar cf up.tar up.vmdk; ln -s $PWD/../x.img x.img; tar cf link.tar d.vmdk x.img; tar chf whole.tar x.img d.vmdk`,
  );
  expect(await warningsFor(at('in/whole.tar'), DISK)).toEqual([]);
  for (const name of ['up.tar', 'link.tar'])
    await expect(openImage(at('in', name), { allowRef: [at()] })).rejects.toThrow('x.img is missing');
});

test('of several, --disk picks and info lists, also through an inner archive', async () => {
  const at = await packed(
    { 'vm/a.img': DISK, 'vm/b.iso': OTHER, 'notes.txt': 'n' },
    'zip -r two.zip vm; tar cf one.tar two.zip notes.txt; cp two.zip too.zip; tar cf both.tar two.zip too.zip',
  );
  expect((await warningsFor(at('two.zip'), DISK))[0]).toContain('1 (vm/a.img), 2 (vm/b.iso)');
  expect(await vdmountOk('info', at('two.zip'))).toMatch(/vm\/a.img \(shown\)\n.*Disk 2: +vm\/b.iso/i);
  for (const [name, ...disks] of [
    ['two.zip', '2', 'vm/b.iso', './vm/b.iso', 'b.iso'],
    ['one.tar', '2', 'b.iso', 'two.zip/vm/b.iso'],
    ['both.tar', '2/2', 'too.zip/b.iso'],
  ]) {
    for (const disk of disks) await expectImage(at(name), OTHER, { disk });
    await expect(openImage(at(name), { disk: '3' })).rejects.toThrow('has no disk 3');
  }
});

test('the disks that are not shown need no pass', async () => {
  const at = await packed(
    { 'a.img': DISK, big: quickDisk(3 * MiB) },
    'qemu-img convert -f raw -O vpc big b.vhd; zip -1 a.zip a.img b.vhd big',
  );
  await expectImage(at('a.zip'), DISK, { disk: 'a.img', unpackLimit: KiB });
});

test.each([
  { '[Content_Types].xml': '<Types/>', 'word/blob': noise(4096) },
  { 'META-INF/MANIFEST.MF': 'Manifest-Version: 1.0\n', 'A.class': noise(4096) },
  { 'report.pdf': noise(4096) },
  { 'bin/a': noise(4096), 'bin/b': noise(9001) },
])('an archive of other files holds no disk: %#', async (files) => {
  const at = await packed(files, 'zip -r a.zip .; mv a.zip a');
  await expect(openImage(at('a'))).rejects.toThrow('holds no disk');
  await expectImage(at('a'), readFileSync(at('a')), { format: 'raw' });
});

test('archives are read over HTTP and NBD', async () => {
  const at = await packed(
    { 'a.txt': 'a', 'd.img': DISK },
    'zip a.zip a.txt d.img; tar cf a.tar a.txt d.img; 7zz a -mx1 a.7z d.img',
  );
  for (const name of ['a.zip', 'a.tar', 'a.7z']) {
    await expectImage((await faultyHttp(readFileSync(at(name)))).url('download'), DISK);
    await expectImage((await nbdkit(['file', at(name)])).url, DISK);
  }
});

test('an overlay remembers the disk, and QEMU refuses it', async () => {
  const at = await packed({ 'a.img': OTHER, 'b.img': DISK }, 'zip a.zip a.img b.img; mkdir m');
  const mounted = await mount(['--disk', 'b.img', '--overlay', at('o.qcow2'), at('a.zip')], at('m'));
  await qemuIo(at('m/a.dd'), 'raw', 'write -P 7 0 512');
  await mounted.unmount();
  await expectImage(at('o.qcow2'), Buffer.from(DISK).fill(7, 0, 512));
  const { code, stderr } = await attempt('qemu-img', ['convert', at('o.qcow2'), at('out')]);
  expect([code, stderr]).toEqual([1, expect.stringContaining('Unknown driver')]);
});

test.each([
  ['a boot folder', 'head -c 90001 /dev/urandom > kernel7.img; head -c 70003 /dev/urandom > start.elf'],
  ['a padded kernel', 'head -c 128k /dev/urandom > kernel8.img'],
  [
    'firmware',
    'for f in splash.img tee.img bl31.img firmware.bin a.elf; do head -c 128k /dev/urandom > $f; done',
  ],
  ['a document', '(echo %PDF-1.4; head -c 128k /dev/urandom) > manual.img; truncate -s %512 manual.img'],
  ['programs', 'cp /bin/cat app.img; truncate -s %512 app.img; seq 9000 | gzip > man.1.gz; cp /bin/ls .'],
  ['an initramfs', 'cp /bin/cat .; head -c 900001 /dev/urandom | gzip > initramfs-6.1.img'],
])('files that are only named as disks are none: %s', async (_, script) => {
  const at = await packed(
    { 'in/config.txt': 'a=1\n' },
    `cd in; ${script}; zip -qr1 ../a.zip .; tar czf ../a.tgz .`,
  );
  for (const name of ['a.zip', 'a.tgz']) await expect(openImage(at(name))).rejects.toThrow('holds no disk');
});

test('content outranks the name, and an encrypted disk is still one', async () => {
  const at = await packed(
    { 'u-boot.img': noise(64 * KiB), 'fw.img': noise(70_001), 'crypt.img': OTHER },
    `mkfs.fat -C system.wic 360; xz -0k system.wic; lz4 -q crypt.img crypt.img.lz4
     zip -q a.zip u-boot.img fw.img system.wic.xz; zip -q b.zip crypt.img system.wic.xz
     zip -q c.zip u-boot.img fw.img crypt.img; zip -q d.zip u-boot.img crypt.img.lz4`,
  );
  const system = readFileSync(at('system.wic'));
  expect(await warningsFor(at('a.zip'), system)).not.toContainEqual(expect.stringContaining('of the disks'));
  expect((await warningsFor(at('b.zip'), system))[0]).toContain(
    'showing number 2 of the disks 1 (crypt.img)',
  );
  for (const name of ['c.zip', 'd.zip']) await expectImage(at(name), OTHER);
  await expectImage(at('a.zip'), noise(64 * KiB), { disk: 'u-boot.img' });
});
