// What is no disk is refused with its cause, and what is a raw disk never is.
import { mkdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { openImage } from '../../src/index.js';
import { dmg, sparseImage } from '../support/apple.js';
import { expectImage, diskLike, expectBytes, noise, random } from '../support/data.js';
import { qemuImg, run, vdmount, vdmountOk } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { warningsFor } from '../support/warnings.js';

const SECTORS = noise(143_360);
const latin1 = (text) => Buffer.from(text, 'latin1');
const led = (start) => Buffer.concat([latin1(start), SECTORS]);
const words = (...values) => Buffer.from(Uint32Array.from(values).buffer);
const padded = (length, ...parts) => Buffer.concat(parts, length);
const PAGE = `<!DOCTYPE html>\n<html><title>Anmeldung für Gäste</title>${'<p>text</p>\n'.repeat(900)}</html>`;

function write(name, content, at = scratch()) {
  writeFileSync(at(name), content);
  return at(name);
}

async function expectRefused(path, cause) {
  await expect(openImage(path), path).rejects.toThrow(cause);
  await expect(openImage(path), path).rejects.toThrow('--in raw');
  expect(await warningsFor(path, readFileSync(path), { format: 'raw' })).toEqual([]);
}

test.each([
  ['a web page', 'disk.img', PAGE],
  ['a web page', 'disk', PAGE.padEnd(16_384)],
  ['a web page', 'disk.001', `\ufeff\n<!-- saved -->\n<HTML>${'x'.repeat(50)}`],
  ['a web page', 'disk.vdi', latin1(PAGE)],
  [
    'a web page',
    'disk.iso',
    latin1(`<html><body>${'\xd4\xe0\xe9\xeb \xed\xe5\xf2 '.repeat(99)}</body></html>`),
  ],
  ['a web page', 'disk.iso', latin1(`<html>${'\x8c\xa9\x82\xc2\x82\xa9'.repeat(99)}</html>`)],
  ['a list of checksums', 'd.img.md5', 'd41d8cd98f00b204e9800998ecf8427e  d.img\n'],
  ['a list of checksums', 'd.sha1', 'SHA1 (d.img) = da39a3ee5e6b4b0d3255bfef95601890afd80709\n'],
  ['a torrent', 'd.iso.torrent', led('d8:announce9:udp://a:14:infod6:pieces143360:')],
  ['an AppleDouble file', '._disk.img', padded(4096, latin1('\0\x05\x16\x07\0\x02\0\0Mac OS X'))],
  ['a property list', 'Info.plist', led('bplist00')],
  ['a PDF document', 'disk.img', Buffer.concat([led('%PDF-1.4\n'), latin1('%%EOF\n')])],
  ['a Git LFS pointer', 'disk.qcow2', 'version https://git-lfs.github.com/spec/v1\noid sha256:07\nsize 9\n'],
  ['a git-annex pointer', 'disk.img', '/annex/objects/SHA256E-s9--07.img\n'],
  ["a server's error", 'disk.raw', '<?xml version="1.0"?>\n<Error><Code>NoSuchKey</Code></Error>'],
  ['a JSON document', 'disk.img', '{"message":"Not Found"}'],
  ['this is text', 'disk.iso', '404: Not Found'],
  ['an OVF descriptor', 'vm.ovf', '<?xml version="1.0"?>\n<!-- by a tool -->\n<ovf:Envelope/>'],
  ['an OVF descriptor', 'vm', Buffer.from('\ufeff<?xml version="1.0"?>\n<Envelope/>', 'utf16le')],
  ["a virtual machine's settings", 'vm.vmx', '.encoding = "UTF-8"\nvirtualHW.version = "19"\n'],
  ['a Veeam backup', 'job', padded(8192, words(13, 1, 3), latin1('md5'))],
  ['named as a backup', 'job.vib', SECTORS],
  ['an ASDF snapshot', 'host', led('ASDF\x01\0\0\0\x01')],
  ['(IMD)', 'floppy.img', led('IMD 1.18: 01/01/2000 00:00:00\r\n\x1a')],
  ['HFE', 'floppy.img', led('HXCPICFE\0')],
  ['SuperCard Pro', 'floppy.scp', led('SCP')],
  ['WOZ', 'floppy', led('WOZ2\xff\n\r\n')],
  ...['E01', 'Ex01', 'e02', 'aff', 'qcow2', 'vdi', 'vhd', 'vhdx', 'ova', 'xz', 'hdi'].map((extension) => [
    'lacks the signature',
    `disk.${extension}`,
    SECTORS,
  ]),
  ...['E01', 'qcow2', 'vmdk', 'dmg', 'iso'].map((extension) => ['is empty', `disk.${extension}`, '']),
])('%s is refused: %s', async (cause, name, content) => {
  await expectRefused(write(name, content), cause);
});

test.each(['qcow2', 'vdi', 'vhdx', 'vmdk'])(
  'a %s that is damaged at its start is refused',
  async (format) => {
    const at = scratch();
    await qemuImg('convert', '-f', 'raw', '-O', format, write('raw', SECTORS, at), at('whole'));
    const whole = readFileSync(at('whole'));
    await expectRefused(write(`disk.${format}`, whole.fill(0, 0, 512), at), 'lacks the signature');
  },
);

test('an image with any byte of its signature damaged is refused under a neutral name', async () => {
  const at = scratch();
  const raw = write('raw', SECTORS, at);
  for (const format of ['qcow2', 'vdi', 'vmdk', 'vhdx', 'parallels'])
    await qemuImg('convert', '-f', 'raw', '-O', format, raw, at(format));
  await run(
    'sh',
    ['-ec', 'ewfacquire -uq -t ev ./raw; affconvert -q -o ev.aff raw; xz -k raw; 7zz a a.7z raw'],
    {
      cwd: at(),
    },
  );
  const images = [
    ...['qcow2', 'vmdk', 'vhdx', 'parallels', 'ev.E01', 'ev.aff', 'raw.xz', 'a.7z'].map((name) => [
      readFileSync(at(name)),
      0,
    ]),
    [readFileSync(at('vdi')), 64],
    [sparseImage(SECTORS, 4096), 0],
    [dmg(SECTORS), -512],
  ];
  for (const [image, place] of images) {
    for (let byte = 0; byte < 4; byte++) {
      const damaged = Buffer.from(image);
      damaged.subarray(place)[byte] ^= 0xff;
      await expect(openImage(write('disk.img', damaged, at))).rejects.toThrow('whose signature is damaged');
    }
  }
});

test('a DMG that is cut short is refused, on a sector or not', async () => {
  const whole = dmg(diskLike(65_536));
  for (const length of [4096, 4097, whole.length - 512, whole.length - 1]) {
    await expectRefused(write('disk.dmg', whole.subarray(0, length)), 'cut short');
  }
  await expectRefused(write('disk.dmg', padded(4096, latin1('bvx2'))), 'cut short');
});

test('every volume of a split archive is refused or unpacked, and never shown as it is', async () => {
  const at = scratch();
  write('notes', SECTORS, at);
  await run('sh', ['-ec', 'zip -q -s 64k a.zip notes; 7zz a -bso0 -v60k b.7z notes'], { cwd: at() });
  for (const name of ['a.z01', 'a.zip', 'b.7z.001']) await expectImage(at(name), SECTORS);
  for (const name of ['a.z02', 'b.7z.002', 'b.7z.003']) {
    await expect(openImage(at(name)), name).rejects.toThrow(/archive|not the first part/);
  }
});

test('a self-extracting archive is unpacked or refused, with advice that works', async () => {
  const at = scratch();
  write('disk.img', SECTORS, at);
  write('stub', padded(4096, latin1('MZ')), at);
  const script = `zip -q a.zip disk.img; 7zz a -bso0 a.7z disk.img
    cat stub a.zip > plain.exe; cat plain.exe stub > signed.exe; cat stub a.7z > seven.exe`;
  await run('sh', ['-ec', script], { cwd: at() });
  await expectImage(at('plain.exe'), SECTORS);
  await expectImage(at('signed.exe'), SECTORS, { format: 'zip' });
  for (const name of ['signed.exe', 'seven.exe']) {
    await expect(openImage(at(name))).rejects.toThrow('unpack it first, with 7zz x');
    await run('7zz', ['x', `-o${at(`from-${name}`)}`, at(name)]);
    expectBytes(readFileSync(at(`from-${name}/disk.img`)), SECTORS);
  }
});

test('a header is skipped by the flags that the refusal gives', async () => {
  const { length } = SECTORS;
  const at = scratch();
  const header = padded(4096, words(0, 0, 4096, length, 512, 10, 2, 14));
  const { message } = await openImage(write('hdi', Buffer.concat([header, SECTORS]), at)).catch(
    (error) => error,
  );
  expect(message).toContain(`mount it with --in raw --offset ${header.length} --sizelimit ${length}.`);
  const flags = /with (--in.*?)\./.exec(message)[1].split(' ');
  mkdirSync(at('mnt'));
  await vdmountOk(...flags, at('hdi'), at('mnt'));
  expectBytes(readFileSync(at('mnt/hdi.dd')), SECTORS);
  await vdmountOk('unmount', at('mnt'));
});

test('raw disks open without a word: wiped, encrypted, tiny and odd-sized', async () => {
  const at = scratch();
  const next = random(16);
  const names = [
    'disk.img',
    'disk.raw',
    'disk.dd',
    'disk.bin',
    'disk.iso',
    'sda',
    'disk.001',
    'xaa',
    'disk_01',
    'disk-flat.vmdk',
    'dos-6.22',
    'floppy.720',
    'backup.2019',
    'lab',
    'game.adf',
  ];
  const disks = [
    ...[0, 1, 7, 511, 512, 513, 4097].map((size) => noise(size, size)),
    ...Array.from({ length: 200 }, (_, seed) => noise(1 + next(seed % 2 ? 40 : 9000), seed)),
    ...[0, 0xff, 0xe5, 0xf6, 'U', ' ', 'DEADBEEF', 'wiped by us\n'].flatMap((pattern) =>
      [8192, 8191].map((size) => Buffer.alloc(size, pattern)),
    ),
    diskLike(8192).fill('Some text, once. ', 0, 17).fill('and more ', 17),
    padded(8192, Buffer.from(PAGE.slice(0, 600))),
    Buffer.concat([Buffer.from(PAGE), SECTORS]),
  ];
  for (const [index, disk] of disks.entries()) {
    mkdirSync(at(`${index}`));
    const path = write(`${index}/${names[index % names.length]}`, disk, at);
    expect(await warningsFor(path, disk), path).toEqual([]);
  }
});

test.each([
  ['disk.2023', 'disk.2024'],
  ['srv.2019.img', 'srv.2020.img'],
  ['backup_20240101', 'backup_20240102'],
  ['192.168.1.100', '192.168.1.101'],
  ['xvda', 'xvdb'],
])('encrypted disks named %s and %s are not refused as parts', async (first, second) => {
  const at = scratch();
  const disks = [noise(8192, 1), noise(8192, 2)];
  const paths = [write(first, disks[0], at), write(second, disks[1], at)];
  expect(await warningsFor(paths[0], disks[0])).toEqual([]);
  expect(await warningsFor(paths[1], disks[1])).toEqual([expect.stringContaining(`it and ${first} may be`)]);
});

test('plain sectors open under a name that claims a format', async () => {
  const at = scratch();
  await run('/sbin/mkfs.fat', ['-C', at('fat'), 160]);
  truncateSync(write('mbr', '', at), 262_144);
  await run('/sbin/sfdisk', ['-q', at('mbr')], { input: '1,100\n' });
  for (const disk of [readFileSync(at('fat')), readFileSync(at('mbr'))]) {
    for (const name of ['d.dmg', 'd.vmdk', 'd.002'])
      expect(await warningsFor(write(name, disk, at), disk)).toEqual([]);
    const odd = Buffer.concat([disk, noise(100)]);
    expect(await warningsFor(write('odd.dmg', odd, at), odd)).toEqual([]);
    for (const name of ['d.qcow2', 'd.vhd', 'd.hdi']) {
      expect(await warningsFor(write(name, disk, at), disk)).toEqual([
        expect.stringContaining('read as a raw disk'),
      ]);
    }
  }
  for (const disk of [SECTORS, Buffer.alloc(4096)]) {
    for (const name of ['e.dmg', 'e.vmdk']) {
      expect(await warningsFor(write(name, disk, at), disk)).toEqual([
        expect.stringContaining('read as plain sectors'),
      ]);
    }
  }
  await qemuImg(
    'convert',
    '-f',
    'raw',
    '-O',
    'vpc',
    '-o',
    'subformat=fixed,force_size',
    write('raw', SECTORS, at),
    at('fixed.vhd'),
  );
  expect(await warningsFor(at('fixed.vhd'), SECTORS)).toEqual([]);
});

test('the advice works for a file in a wrapper, and for a parent', async () => {
  const at = scratch();
  write('d.vdi.001', SECTORS, at);
  await expect(openImage(at('d.vdi.001'))).rejects.toThrow('use --in split, or -f split');
  expect(await warningsFor(at('d.vdi.001'), SECTORS, { format: 'split' })).toEqual([]);

  // Old versions of QEMU recorded no backing format.
  await qemuImg('create', '-f', 'qcow2', '-b', write('base.vdi', SECTORS, at), '-F', 'raw', at('top'));
  const top = readFileSync(at('top'));
  write('top', top.fill(1, top.indexOf('e2792aca', 0, 'hex'), top.indexOf('e2792aca', 0, 'hex') + 1), at);
  await expect(openImage(at('top'))).rejects.toThrow('vdmount rebase -u -F raw -b PARENT CHILD');
  await vdmountOk('rebase', '-u', '-F', 'raw', '-b', at('base.vdi'), at('top'));
  expect(await warningsFor(at('top'), SECTORS)).toEqual([]);
});

test('convert replaces a stale target, but not damaged evidence or a later part', async () => {
  const at = scratch();
  const convert = (name, content) =>
    vdmount(['convert', '--force', '-O', 'qcow2', write('in', SECTORS, at), write(name, content, at)]);
  expect((await convert('out.qcow2', 'left from last time')).code).toBe(0);
  for (const name of ['out.iso', 'out.hdd']) expect((await convert(name, '')).code).toBe(0);
  expect((await convert('ev.E01', SECTORS)).stderr).toContain('may be evidence');
  expect((await convert('ev.002', SECTORS)).stderr).toContain('may be evidence');
});
