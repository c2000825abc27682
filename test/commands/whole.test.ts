// A part of a disk, or one that fails its checksums, is never copied or verified as the disk.
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { openImage } from '../../src/index.js';
import { put } from '../support/containers.js';
import { expectBytes, expectImage, noise, random } from '../support/data.js';
import { acquire, flipByte } from '../support/ewf.js';
import { faults, faultyHttp } from '../support/faulty-http.js';
import { mount } from '../support/mount.js';
import { nbdkit } from '../support/nbd.js';
import { qemuImg, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { vdmount, vdmountOk } from './in-process.js';

const [KiB, MiB] = [1024, 1024 * 1024];
const hex = (algorithm, bytes) => createHash(algorithm).update(bytes).digest('hex');

/** Puts an MBR with one partition on `bytes`. */
function withTable(bytes, start, sectors) {
  bytes.fill(0, 446, 510);
  bytes[450] = 0x83;
  bytes.writeUInt32LE(start, 454);
  bytes.writeUInt32LE(sectors, 458);
  bytes.writeUInt16LE(0xaa55, 510);
  return bytes;
}

const disk = (size = MiB, seed = 1, sector = 512) =>
  withTable(noise(size, seed).fill(0, 0, 4096), (64 * KiB) / sector, (size - 64 * KiB) / sector);

function folder(files = {}) {
  const at = scratch();
  for (const [name, bytes] of Object.entries(files)) writeFileSync(at(name), bytes);
  const command = (...args) => vdmount(args, { cwd: at() });
  async function copy(...args) {
    rmSync(at('out'), { force: true });
    const result = await command('convert', ...args, 'out');
    expect(existsSync(at('out')), result.stderr).toBe(result.code === 0);
    return result;
  }
  async function copies(expected, ...args) {
    const { code, stderr } = await copy(...args);
    expect(code, stderr).toBe(0);
    expectBytes(readFileSync(at('out')), expected);
    return stderr;
  }
  async function refuses(pattern, ...args) {
    const { code, stderr } = await copy(...args);
    expect(code, args.join(' ')).not.toBe(0);
    expect(stderr).toMatch(pattern);
  }
  async function needsSalvage(name, expected, pattern) {
    await refuses(/add --salvage/, name);
    expect(await copies(expected, '--salvage', name)).toMatch(pattern);
    expect((await command('verify', name)).code).toBe(1);
  }
  return {
    at,
    command,
    copies,
    refuses,
    needsSalvage,
    shell: (text) => run('sh', ['-ec', text], { cwd: at() }),
  };
}

test('a cut disk needs --salvage wherever a copy is kept, and the API tells of it', async () => {
  const [cut, rest] = [disk().subarray(0, 768 * KiB), disk().subarray(768 * KiB)];
  const { at, command, copies, needsSalvage } = folder({ 'cut.dd': cut, rest });
  await needsSalvage('cut.dd', cut, /shorter than its partition table/);
  await copies(disk(), 'cut.dd', 'rest');
  await copies(cut, '--on-corrupt', 'zero', 'cut.dd');
  await vdmountOk('create', '-b', 'cut.dd', at('top.qcow2'));
  await vdmountOk('bitmap', '--add', at('top.qcow2'), 'b');
  for (const args of [
    ['dd', 'if=cut.dd', 'of=dd.raw'],
    ['backup', '--bitmap', 'b', 'top.qcow2', 'full.qcow2'],
  ]) {
    expect((await command(...args)).stderr).toContain('add --salvage');
    expect((await command(...args, '--salvage')).code).toBe(0);
  }
  expect((await command('dd', 'if=cut.dd', 'of=mbr', 'count=1')).code).toBe(0);
  const image = await openImage(at('cut.dd'));
  expect(await image.incomplete().finally(image.close)).toEqual([expect.stringContaining('shorter than')]);
});

test('a table that overstates its disk harmlessly needs no flag', async () => {
  const { at, command, copies, needsSalvage, shell } = folder({ file: noise(100 * KiB) });
  await shell('xorriso -as mkisofs -quiet -o disc.iso file; mke2fs -qF volume.img 2M');
  const [iso, volume] = ['disc.iso', 'volume.img'].map((name) => readFileSync(at(name)));
  const cylinder = 16 * 63;
  const whole = {
    'hybrid.iso': withTable(iso, 0, 8192),
    'partition.img': withTable(volume, 2048, 100_000),
    'rounded.img': withTable(disk(), 63, 3 * cylinder - 63),
  };
  for (const [name, bytes] of Object.entries(whole)) {
    writeFileSync(at(name), bytes);
    expect(await copies(bytes, name)).toBe('');
    expect((await command('verify', name)).code).toBe(0);
  }
  const cut = {
    'appended.iso': withTable(Buffer.concat([iso, noise(4096)]), iso.length / 512, 100),
    'used.img': withTable(Buffer.concat([Buffer.alloc(63 * 512), volume]), 63, 5 * cylinder - 63).subarray(
      0,
      2 * MiB,
    ),
  };
  for (const [name, bytes] of Object.entries(cut)) {
    writeFileSync(at(name), bytes);
    await needsSalvage(name, bytes, /shorter than/);
  }
});

test('parts with any counter are joined if the disk needs just those, and no later one passes for a disk', async () => {
  const next = random(7);
  for (const nameOf of [
    (n) => `disk.${n}`,
    (n) => `disk0${n}.img`,
    (n) => `disk.part${n}`,
    (n) => `disk0${n - 1}`,
  ]) {
    const [bytes, size] = [disk(), (250 + next(700)) * KiB];
    const count = Math.ceil(bytes.length / size);
    const parts = Array.from({ length: count }, (_, n) => [
      nameOf(n + 1),
      bytes.subarray(n * size, (n + 1) * size),
    ]);
    const { at, copies, refuses } = folder(Object.fromEntries(parts));
    expect(await copies(bytes, nameOf(1))).toBe('');
    await refuses(/not the first part/, nameOf(count));
    rmSync(at(nameOf(count)));
    await refuses(/add --salvage/, nameOf(1));
  }
  const [first, second] = [1, 2].map((seed) => disk(MiB, seed).subarray(0, 600 * KiB));
  await folder({ 'cut01.img': first, 'cut02.img': second }).needsSalvage('cut01.img', first, /shorter than/);
  const unknown = folder({ 'a.1': noise(MiB), 'a.2': noise(MiB, 2) });
  await unknown.refuses(/may be its next part/, 'a.1');
  await unknown.copies(noise(MiB), '-f', 'raw', 'a.1');
});

test('an overlay on a first part alone goes on showing that part', async () => {
  const [first, second] = [disk().subarray(0, MiB / 2), disk().subarray(MiB / 2)];
  const { at } = folder({ 'disk.1': first });
  await vdmountOk('create', '-b', 'disk.1', at('old.qcow2'));
  await run('qemu-io', ['-c', 'write -P 7 8k 4k', at('old.qcow2')]);
  writeFileSync(at('disk.2'), second);
  const written = Buffer.from(first).fill(7, 8 * KiB, 12 * KiB);
  await expectImage(at('old.qcow2'), written);
  await expectImage(at('disk.1'), written, { overlay: at('old.qcow2') });
  await expectImage(at('disk.1'), disk());
});

test('an overlay on a cut of a set shows what it was made on, be that the first part or all', async () => {
  const { at } = folder({ 'disk.1': disk().subarray(0, MiB / 2) });
  const create = async (name) =>
    (await mount(['--overlay', at(name), '--offset', '512', at('disk.1')], at('mnt'))).unmount();
  await create('alone.qcow2');
  writeFileSync(at('disk.2'), disk().subarray(MiB / 2));
  await create('joined.qcow2');
  for (const [name, end] of [
    ['alone.qcow2', MiB / 2],
    ['joined.qcow2', MiB],
  ]) {
    await expectImage(at(name), disk().subarray(512, end));
    await expectImage(at('disk.1'), disk().subarray(512, end), { overlay: at(name), offset: 512 });
  }
});

test('a server that fails or denies a part does not end the set', async () => {
  const bytes = disk();
  for (const [stem, status] of [
    ['/d.00', 403],
    ['/d_00', 403],
    ['/d_00', 503],
    ['/d.', 503],
  ]) {
    const server = await faultyHttp(
      (path) => [bytes.subarray(0, MiB / 2), bytes.subarray(MiB / 2)][[`${stem}1`, `${stem}2`].indexOf(path)],
    );
    server.answer = (exchange) =>
      exchange.request.url === `${stem}2` ? faults.status(status)(exchange) : exchange.serve();
    const opening = openImage(`${server.origin}${stem}1`, { retryFor: 0 });
    await expect(opening).rejects.toThrow(/denied access|next part cannot be had/);
  }
});

test('a compressed part with a damaged start is told from a signature', async () => {
  const bytes = noise(MiB);
  const [first, last] = [bytes.subarray(0, MiB - 4096), bytes.subarray(MiB - 4096)];
  const { at, copies, needsSalvage, shell } = folder({
    first,
    last,
    'lost.gz': Buffer.concat([gzipSync(first), gzipSync(last).fill(0, 0, 512)]),
    'signed.gz': Buffer.concat([gzipSync(bytes), Buffer.from('signed by the maker of this firmware')]),
  });
  await shell('bzip2 first last; (cat first.bz2; printf xyz; tail -c +4 last.bz2) >lost.bz2');
  for (const name of ['lost.gz', 'lost.bz2']) await needsSalvage(name, first, /a further part/);
  await copies(bytes, 'signed.gz');

  const header = Buffer.from('1f8b08040000000000ff0600424302001b00', 'hex');
  const block = (data) => Buffer.concat([header, gzipSync(data).subarray(10)]);
  writeFileSync(at('cut.gz'), block(last));
  writeFileSync(at('ended.gz'), Buffer.concat([block(last), block(Buffer.alloc(0))]));
  await needsSalvage('cut.gz', last, /bgzip/);
  await copies(last, 'ended.gz');
});

test('verify checks each of several disks, in inner archives too, and convert needs one named', async () => {
  const { at, command, copies, refuses, shell } = folder({
    'a.raw': disk(),
    'b.raw': disk(MiB, 2),
    'c.raw': disk(MiB, 3),
  });
  await shell('zip -q0 two.zip a.raw b.raw; zip -q one.zip c.raw');
  await refuses(/with --disk/, 'two.zip');
  await copies(disk(MiB, 2), '--disk', '2', 'two.zip');
  expect(await command('verify', 'two.zip')).toMatchObject({ code: 0, stderr: '' });
  flipByte(at('two.zip'), 1.5 * MiB);
  await shell('tar cf all.tar two.zip one.zip');
  const { code, stdout } = await command('verify', '--json', 'all.tar');
  expect(code).toBe(1);
  expect(JSON.parse(stdout).disks.map(({ disk, result }) => [disk, result])).toEqual([
    ['two.zip/a.raw', 'verified'],
    ['two.zip/b.raw', 'mismatch'],
    ['one.zip', 'verified'],
  ]);
});

test("an appliance's manifest and a bag's are checked, whatever the disk's format", async () => {
  const bytes = Buffer.concat([disk(), Buffer.alloc(5 * MiB), noise(MiB)]);
  const { at, command, copies, refuses, shell } = folder({ raw: bytes, 'vm.ovf': '<Envelope/>' });
  await qemuImg('convert', '-f', 'raw', '-O', 'qcow2', at('raw'), at('d.qcow2'));
  await shell('split -d -a 9 -b 1M d.qcow2 d.qcow2.; sha1sum --tag vm.ovf d.qcow2.0* >vm.mf');
  mkdirSync(at('bag/data'), { recursive: true });
  writeFileSync(at('bag/bagit.txt'), 'BagIt-Version: 1.0\n');
  writeFileSync(at('bag/data/100% disk.img'), bytes);
  writeFileSync(at('bag/data/notes.txt'), 'notes');
  const lines = [
    `${hex('sha512', bytes)}  data/100%25 disk.img`,
    `${hex('sha512', 'notes')}\tdata/notes.txt`,
  ];
  writeFileSync(at('bag/manifest-sha512.txt'), lines.join('\r\n'));
  const pack = () => shell('tar cf vm.ova vm.ovf vm.mf d.qcow2.0*; tar cSf bag.tar bag');
  async function expectResults(result) {
    await pack();
    for (const name of ['vm.ova', 'bag.tar'])
      expect(JSON.parse((await command('verify', '--json', name)).stdout).result, name).toBe(result);
  }
  await expectResults('verified');
  for (const name of ['vm.ovf', 'bag/data/notes.txt']) flipByte(at(name), 3);
  await expectResults('mismatch');
  for (const name of ['vm.ova', 'bag.tar']) await copies(bytes, name);
  for (const name of ['d.qcow2.000000001', 'bag/data/100% disk.img']) flipByte(at(name), 1000);
  await pack();
  await refuses(/SHA1 of its member d.qcow2.000000001/, 'vm.ova');
  await refuses(/SHA512 of its member/, 'bag.tar');
  rmSync(at('bag/data/notes.txt'));
  await pack();
  expect((await command('verify', 'bag.tar')).stdout).toContain('notes.txt, which is missing');
});

test('the hash of evidence is checked under an overlay, among other sources, and before -n writes', async () => {
  const { at, command, copies, refuses } = folder({ target: Buffer.alloc(3 * MiB), lead: noise(1000) });
  const options = ['-f', 'encase4', '-c', 'none', '-S', '1MiB'];
  await acquire(at, 'good', disk(3 * MiB), ...options);
  await acquire(at, 'other', disk(3 * MiB, 2), ...options);
  await copies(Buffer.concat([noise(1000), disk(3 * MiB)]), 'lead', 'good.E01');
  writeFileSync(at('good.E02'), readFileSync(at('other.E02')));
  await vdmountOk('create', '-b', 'good.E01', at('top.qcow2'));
  for (const args of [['good.E01'], ['top.qcow2'], ['lead', 'good.E01']])
    await refuses(/good.E01: the MD5/, ...args);
  expect((await command('verify', 'top.qcow2')).code).toBe(1);
  expect((await command('convert', '-n', 'good.E01', 'target')).stderr).toContain('the MD5');
  expectBytes(readFileSync(at('target')), Buffer.alloc(3 * MiB));
  const salvaged = await command('convert', '--salvage', 'top.qcow2', 'salvaged');
  expect(salvaged).toMatchObject({ code: 0, stderr: expect.stringContaining('the MD5') });
});

test('a larger overlay does not hide that its base is cut, and one on a whole base needs no flag', async () => {
  const { at, command, copies, needsSalvage } = folder({ cut: disk().subarray(0, MiB / 2), whole: disk() });
  for (const base of ['cut', 'whole']) {
    await qemuImg('create', '-f', 'qcow2', '-b', base, '-F', 'raw', at(`${base}.qcow2`), '2M');
    await command('bitmap', '--add', `${base}.qcow2`, 'b');
  }
  await copies(Buffer.concat([disk()], 2 * MiB), 'whole.qcow2');
  await needsSalvage(
    'cut.qcow2',
    Buffer.concat([disk().subarray(0, MiB / 2)], 2 * MiB),
    /cut: the disk is shorter/,
  );
  expect((await command('rebase', '-b', '', 'cut.qcow2')).stderr).toMatch(/add --salvage/);
  expect((await command('backup', '--bitmap', 'b', 'whole.qcow2', 'b1')).code).toBe(0);
  expect((await command('backup', '--bitmap', 'b', 'cut.qcow2', 'b2')).stderr).toMatch(/add --salvage/);
});

test('compare calls no partial or damaged disk identical', async () => {
  const { at, command, shell } = folder({ cut: disk().subarray(0, MiB / 2), 'disk.img': disk() });
  await shell('zip -0 bad.zip disk.img');
  flipByte(at('bad.zip'), 100_000);
  await shell('unzip -p bad.zip >flipped || true');
  for (const pair of [
    ['cut', 'cut'],
    ['flipped', 'bad.zip'],
  ]) {
    expect(await command('compare', ...pair)).toMatchObject({
      code: 4,
      stdout: '',
      stderr: expect.stringMatching(/add --salvage/),
    });
    expect((await command('compare', '--salvage', ...pair)).code).toBe(0);
  }
  expect((await command('compare', 'disk.img', 'bad.zip')).code).toBe(1);
});

test.each([
  ['the disk itself', ['raw.zip'], 'raw.zip'],
  ['the file of a parent', ['--ephemeral', 'qcow2.zip'], 'qcow2.zip'],
  ['one of several inputs', ['--in', 'zip', 'raw.zip', '--in', 'raw', 'disk.img'], 'raw.zip'],
])('a copy of a mount checks the checksum of %s', async (_, args, archive) => {
  const { at, command, shell } = folder({ 'disk.img': noise(MiB) });
  await shell(
    'qemu-img convert -O qcow2 disk.img d.qcow2; zip -0 raw.zip disk.img; zip -0 qcow2.zip d.qcow2',
  );
  for (const code of [0, 1]) {
    if (code) flipByte(at(archive), 600_000);
    const mounted = await mount(
      args.map((word) => (word.includes('.') ? at(word) : word)),
      at('mnt'),
    );
    const result = await command('convert', 'mnt', `out${code}`);
    await mounted.unmount();
    expect(result).toMatchObject({ code, stderr: code ? expect.stringContaining('the CRC32') : '' });
  }
});

test('rebase and commit copy nothing unasked from a base that is partial or fails its checksum', async () => {
  const bytes = noise(MiB);
  const lost = gzipSync(noise(MiB, 2)).fill(0, 0, 2);
  const { at, command } = folder({
    'cut.gz': Buffer.concat([gzipSync(bytes), lost]),
    base: Buffer.alloc(MiB),
  });
  await command('create', '-b', 'cut.gz', 'top');
  await qemuImg(
    'convert',
    '-O',
    'qcow2',
    '-B',
    at('base'),
    '-F',
    'raw',
    put(at('data'), bytes),
    at('middle'),
  );
  writeFileSync(at('middle.gz'), Buffer.concat([gzipSync(readFileSync(at('middle'))), lost]));
  await command('create', '-b', 'middle.gz', 'upper');
  for (const args of [
    ['rebase', '-b', '', 'top'],
    ['commit', '-b', 'base', 'upper'],
  ]) {
    expect(await command(...args)).toMatchObject({ code: 1, stderr: expect.stringMatching(/add --salvage/) });
    expect((await command(...args, '--salvage')).code).toBe(0);
  }
  await expectImage(at('top'), bytes);
  expectBytes(readFileSync(at('base')), bytes);
});

test('--salvage goes on over sectors that cannot be read, and says which', async () => {
  // ddrescue's map of the ranges that can be read.
  const map = ['0 +', '0 0x20000 +', '0x20000 0x4000 -', '0x24000 0xdc000 +'].join('\n');
  const { at, copies, refuses } = folder({ raw: disk(), map: `${map}\n` });
  const { url } = await nbdkit(['--filter=ddrescue', 'file', at('raw'), `ddrescue-mapfile=${at('map')}`]);
  await refuses(/NBD server reports/, '-f', 'raw', url);
  const said = await copies(disk().fill(0, 0x20000, 0x24000), '-f', 'raw', '--salvage', url);
  expect(said.match(/\d+ bytes at byte \d+/g)).toEqual(['16384 bytes at byte 131072']);
});

test('a table of large sectors is found on an encrypted disk, and goes into no format of small ones unasked', async () => {
  const bytes = disk(MiB, 1, 4096);
  const { command, copies, refuses } = folder({ '4k.dd': bytes });
  expect((await command('info', '4k.dd')).stdout).toContain('sectors of 4096 bytes');
  await copies(bytes, '4k.dd');
  for (const format of ['vdi', 'vmdk', 'vpc']) await refuses(/add --any-sector-size/, '-O', format, '4k.dd');
  expect((await command('convert', '-O', 'vdi', '--any-sector-size', '4k.dd', 'out.vdi')).code).toBe(0);
});

test('one file does not stand for two extents', async () => {
  for (const names of [
    ['a.bin', 'A.bin'],
    ['C:\\one\\a.bin', 'C:\\two\\a.bin'],
  ]) {
    const extents = names.map((name) => `RW 8 FLAT "${name}" 0\n`).join('');
    const descriptor = `# Disk DescriptorFile\nversion=1\nCID=1\nparentCID=ffffffff\ncreateType="custom"\n${extents}`;
    await folder({ 'a.bin': noise(4096), 'disk.vmdk': descriptor }).refuses(
      /cannot stand for both/,
      'disk.vmdk',
    );
  }
});

test('the CRC of a band is checked, though a bundle opens its bands only as they are read', async () => {
  const { at, copies, refuses, shell } = folder();
  const keys = { 'band-size': MiB, size: MiB, 'bundle-backingstore-version': 1 };
  const numbers = Object.entries(keys).map(([key, value]) => `<key>${key}</key><integer>${value}</integer>`);
  const type = '<key>diskimage-bundle-type</key><string>com.apple.diskimage.sparsebundle</string>';
  mkdirSync(at('d.sparsebundle/bands'), { recursive: true });
  writeFileSync(
    at('d.sparsebundle/Info.plist'),
    `<?xml version="1.0"?><plist><dict>${numbers.join('')}${type}</dict></plist>`,
  );
  writeFileSync(at('d.sparsebundle/bands/0'), noise(MiB));
  await shell('zip -qr0 d.zip d.sparsebundle');
  await copies(noise(MiB), 'd.zip');
  flipByte(at('d.zip'), MiB / 2);
  await refuses(/CRC32 of its member d.sparsebundle\/bands\/0/, 'd.zip');
});
