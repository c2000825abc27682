// The images that `convert` writes for others, judged by their programs.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { diskLike, expectBytes, expectImage, noise, random } from '../support/data.js';
import { acquire, digestOf, flipByte } from '../support/ewf.js';
import { attempt, CLI, qemuImg, qemuIo, run, until } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { vdmount, vdmountOk } from './in-process.js';

const MiB = 1 << 20;
const hex = (algorithm, bytes) => digestOf(algorithm, bytes).toString('hex');
const paddedTo = (bytes, unit) => Buffer.concat([bytes], Math.ceil(bytes.length / unit) * unit);
const converted = async (...args) => JSON.parse(await vdmountOk('convert', '--json', ...args));
const shell = (at, script) =>
  attempt('bash', ['-c', script], { cwd: at(), env: { V: `${process.execPath} ${CLI}` } });

/** What a FUSE program of others shows as `file`. */
async function shownBy(at, program, args, file) {
  await run('mkdir', ['-p', at('mnt')]);
  await run(program, [...args, at('mnt')]);
  try {
    return readFileSync(at(`mnt/${file}`));
  } finally {
    await run('umount', ['-l', at('mnt')]);
  }
}

async function refused(at, args, message) {
  const before = readdirSync(at());
  const { code, stderr } = await vdmount(args, { cwd: at() });
  expect(stderr).toMatch(message);
  expect(code).not.toBe(0);
  expect(readdirSync(at())).toEqual(before);
}

const WRITERS = [
  ['raw', ''],
  ['qcow2', ''],
  ['vdi', 'static=off'],
  ['vdi', 'static=on'],
  ['vpc', 'subformat=dynamic'],
  ['vpc', 'subformat=fixed'],
  ['vmdk', 'subformat=monolithicSparse'],
  ['vmdk', 'subformat=monolithicFlat'],
  ['vmdk', 'subformat=streamOptimized'],
  ['vhdx', 'subformat=dynamic'],
  ['vhdx', 'subformat=fixed'],
  ['vhdx', 'block_size=1M'],
  ['vhdx', 'block_size=8M'],
  ['vhdx', 'logical_sector_size=4096'],
  ['ewf', 'segment_size=1M'],
  ['ewf', 'compression=best'],
];

test.each(WRITERS)('seeded disks come back from %s %s', async (format, settings) => {
  const at = scratch();
  const next = random(format + settings);
  const isLarge = settings.includes('4096');
  for (let turn = 0; turn < 3; turn++) {
    const length = [1 + next(70_000), 512 * (1 + next(9000)), 1 + next(5 * MiB)][turn];
    const bytes = diskLike(length, next(1000));
    noise(next(length) + 1, turn).copy(bytes, next(length));
    bytes.fill(0, next(length), length - next(2));
    writeFileSync(at('dense'), bytes);
    await run('cp', ['--sparse=always', at('dense'), at('source')]);
    const roundUp = next(3) === 0 ? MiB : undefined;
    const expected = paddedTo(bytes, roundUp ?? (isLarge ? 4096 : /raw|qcow2/.test(format) ? 1 : 512));
    const out = at(`out${turn}.${format === 'ewf' ? 'E01' : format}`);
    const flags = ['-f', 'raw', '-O', format, '-o', settings, ...(roundUp ? ['--round-up', '1M'] : [])];
    const { hashes, target } = await converted(...flags, '-d', 'sha256', at('source'), out);
    expect(hashes.sha256.computed).toBe(hex('sha256', expected));
    await expectImage(out, expected);
    const lengths = target.files.map(({ location }) => statSync(location).size);
    expect(target.files.map(({ size }) => size)).toEqual(lengths);

    if (format === 'ewf') {
      expect(await run('ewfverify', ['-q', '-d', 'sha1', out])).toContain(hex('sha1', expected));
      continue;
    }
    const { required } = JSON.parse(await vdmountOk('measure', '--json', ...flags, at('source')));
    expect(required).toBeGreaterThanOrEqual(lengths.reduce((sum, one) => sum + one));
    // QEMU has no VHDX with large sectors.
    if (!isLarge) await qemuImg('compare', '-f', 'raw', '-F', format, at('source'), out);
    // vmdkmount takes no flat disk, not QEMU's either.
    if (settings.endsWith('Flat'))
      expect(await run('vmdkinfo', [out])).toContain(`(${expected.length} bytes)`);
    else if (format === 'vmdk') expectBytes(await shownBy(at, 'vmdkmount', [out], 'vmdk1'), expected);
    if (format === 'vhdx') expectBytes(await shownBy(at, 'vhdimount', [out], 'vhdi1'), expected);
  }
});

test.each(['vhdx block_size=1M', 'vmdk subformat=streamOptimized'])(
  '%s maps data far into a disk',
  async (kind) => {
    const at = scratch();
    const [format, settings] = kind.split(' ');
    await qemuImg('create', '-f', 'qcow2', at('far.qcow2'), '9G');
    await qemuIo(at('far.qcow2'), 'qcow2', 'write -P 1 31M 2M', 'write -P 2 4095M 2M', 'write -P 3 9215M 1M');
    await vdmountOk('convert', '-O', format, '-o', settings, at('far.qcow2'), at('out'));
    await qemuImg('check', at('out'));
    await qemuIo(
      at('out'),
      format,
      'read -P 1 31M 2M',
      'read -P 0 33M 2M',
      'read -P 2 4095M 2M',
      'read -P 3 9215M 1M',
    );
  },
);

test('QEMU writes into what create makes', async () => {
  const at = scratch();
  for (const [format, kind] of [
    ['vhdx', 'dynamic'],
    ['vhdx', 'fixed'],
    ['vmdk', 'monolithicFlat'],
  ]) {
    await vdmountOk('create', '-f', format, '-o', `subformat=${kind}`, at(kind), '3M');
    await qemuIo(at(kind), format, 'write -P 7 2M 1M');
    await expectImage(at(kind), Buffer.alloc(3 * MiB).fill(7, 2 * MiB));
  }
  await refused(at, ['create', '-f', 'ewf', 'new.E01', '1M'], 'convert -O ewf');
});

test('a disk that is partitioned in 4 KiB sectors keeps them in a VHDX and an E01', async () => {
  const at = scratch();
  writeFileSync(at('disk'), Buffer.alloc(8 * MiB));
  await run('fdisk', ['-b', '4096', at('disk')], { input: 'g\nn\n\n\n\nw\n' });
  await vdmountOk('convert', '-O', 'vhdx', at('disk'), at('out.vhdx'));
  expect(await run('vhdiinfo', [at('out.vhdx')])).toMatch(/Bytes per sector\s*: 4096/);
  await vdmountOk('convert', '-O', 'ewf', at('out.vhdx'), at('out.E01'));
  expect(await run('mmls', [at('out.E01')])).toContain('4096-byte sectors');
  await run('ewfverify', ['-q', at('out.E01')]);
  await refused(at, ['convert', '-O', 'vmdk', 'disk', 'out.vmdk'], '-O vhdx');
});

test('a set of more than 99 segments, and a table of many chunks, is read by libewf, The Sleuth Kit and xmount', async () => {
  const at = scratch();
  const bytes = Buffer.concat([noise(100 * MiB), Buffer.alloc(MiB), diskLike(MiB + 512)]);
  writeFileSync(at('disk'), bytes, { mode: 0o600 });
  const { target } = await converted(
    '-f',
    'raw',
    '-O',
    'ewf',
    '-o',
    'segment_size=1M',
    at('disk'),
    at('set.E01'),
  );
  const files = target.files.map(({ location }) => location);
  expect(files).toContain(at('set.EAA'));
  for (const file of files)
    expect([statSync(file).size <= MiB, statSync(file).mode & 0o777]).toEqual([true, 0o600]);
  await run('ewfverify', ['-q', at('set.E01')]);
  expect((await shell(at, 'img_cat set.E01 | cmp - disk')).code).toBe(0);
  for (const library of ['ewf', 'aewf'])
    expect((await shownBy(at, 'xmount', ['--in', library, ...files], 'set.dd')).equals(bytes)).toBe(true);

  await qemuImg('create', '-f', 'qcow2', at('long.qcow2'), '513M');
  await qemuIo(at('long.qcow2'), 'qcow2', 'write -P 5 511M 2M');
  await vdmountOk('convert', '-O', 'ewf', at('long.qcow2'), at('long.E01'));
  await run('ewfexport', [
    '-uq',
    '-o',
    String(510 * MiB),
    '-B',
    String(3 * MiB),
    '-t',
    at('end'),
    at('long.E01'),
  ]);
  expectBytes(readFileSync(at('end.raw')), Buffer.alloc(3 * MiB).fill(5, MiB));
});

test('case data carries over, and what could not be read is recorded', async () => {
  const at = scratch();
  const bytes = noise(MiB);
  await acquire(at, 'case', bytes, '-C', '2027/14', '-e', 'Jo', '-N', 'old', '-D', 'laptop');
  flipByte(at('case.E01'), 100_000);
  await refused(
    at,
    ['convert', '-O', 'ewf', '-o', 'segment_size=1M', 'case.E01', 'copy.E01'],
    /checksum|damaged/,
  );
  const notes = 'Zoë, 証拠\tone\ntwo';
  const flags = ['--salvage', '-O', 'ewf', '-o', `notes=${notes.replace(',', ',,')}`, '--audit', at('trail')];
  const report = await converted(...flags, at('case.E01'), at('copy.E01'));
  const lost = [{ offset: 65_536, length: 32_768 }];
  bytes.fill(0, 65_536, 98_304);
  expect(report).toMatchObject({
    badRanges: lost,
    caseData: { 'Case number': '2027/14', Notes: 'old' },
    files: [at('case.E01'), at('case.E02')].map((location) => ({ location, size: statSync(location).size })),
    hashes: { md5: { computed: hex('md5', bytes) }, sha1: { computed: hex('sha1', bytes) } },
    version: JSON.parse(readFileSync('package.json', 'utf8')).version,
  });
  const trail = readFileSync(at('trail'), 'utf8')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  expect(trail.map(({ event }) => event)).toEqual(['begin', 'substitution', 'damage', 'convert']);
  expect(trail.at(-1).report).toEqual(report);
  const info = await run('ewfinfo', [at('copy.E01')], { env: { LC_ALL: 'C.UTF-8' } });
  for (const fact of [/Case number:\s+2027\/14/, /Examiner name:\s+Jo/, /Zoë, 証拠/, /128 - 191/])
    expect(info).toMatch(fact);

  // Of an overlay's base, only what still shows counts.
  await vdmountOk('create', '-b', 'copy.E01', at('top.qcow2'));
  await vdmountOk('dd', `if=${at('copy.E01')}`, `of=${at('part.E01')}`, '-O', 'ewf', 'bs=32k', 'skip=1');
  const again = await converted('-O', 'ewf', at('top.qcow2'), at('again.E01'));
  expect(again).toMatchObject({
    acquisitionErrors: lost,
    caseData: { Notes: notes, Acquired: report.caseData.Acquired },
  });
  expect(await run('ewfinfo', [at('again.E01')])).toMatch(/128 - 191/);
  expect(await run('ewfinfo', [at('part.E01')])).toMatch(/64 - 127/);
  await qemuIo(
    `json:${JSON.stringify({ backing: null, file: { filename: at('top.qcow2') } })}`,
    'qcow2',
    'write 64k 64k',
  );
  expect((await converted(at('top.qcow2'), at('top.raw'))).acquisitionErrors).toEqual([]);
});

test('a set replaces nothing unasked, and appears whole or not at all', async () => {
  const at = scratch();
  writeFileSync(at('disk'), noise(3 * MiB));
  const convert = (...args) => ['convert', '-f', 'raw', ...args.slice(0, -1), 'disk', args.at(-1)];
  const ewf = ['-O', 'ewf', '-o', 'segment_size=1M'];
  await refused(at, convert('a.E01'), 'pass -O ewf');
  await refused(at, convert(...ewf, 'a.img'), 'a.E01');
  await refused(at, convert('-O', 'ewf', '-o', 'segment_size=4k', 'a.E01'), '1M or more');
  await refused(at, convert('-O', 'vhdx', '-c', 'a.vhdx'), '-c needs');
  await refused(at, convert('--audit', 'a.raw', 'a.raw'), 'audit trail');
  writeFileSync(at('a.e03'), 'notes');
  await refused(at, convert(...ewf, '--force', 'a.E01'), 'a.e03 would be taken');
  await vdmount(convert(...ewf, 'b.E01'), { cwd: at() });
  await refused(at, convert(...ewf, '--force', 'b.E01'), 'never replaces');

  const flat = ['-O', 'vmdk', '-o', 'subformat=monolithicFlat'];
  writeFileSync(at('c-flat.vmdk'), 'notes');
  await refused(at, convert(...flat, 'c.vmdk'), '--force');
  for (let turn = 0; turn < 2; turn++)
    expect(await vdmount(convert(...flat, '--force', 'c.vmdk'), { cwd: at() })).toMatchObject({ code: 0 });
  await expectImage(at('c.vmdk'), readFileSync(at('disk')));

  // Something else takes the first name while the rest are written.
  await run('truncate', ['-s', '256M', at('disk')]);
  const before = readdirSync(at());
  const child = spawn(process.execPath, [CLI, ...convert(...ewf, 'd.E01')], { cwd: at(), stdio: 'ignore' });
  await until(() => readdirSync(at()).some((name) => name.startsWith('.d.E02')));
  writeFileSync(at('d.E01'), 'notes', { flag: 'wx' });
  expect(await once(child, 'exit')).toEqual([1, null]);
  expect(readdirSync(at()).sort()).toEqual([...before, 'd.E01'].sort());
});

test('- writes the disk to a pipe or a file, and never to a terminal or an input', async () => {
  const at = scratch();
  const bytes = Buffer.concat([Buffer.alloc(3 * MiB), noise(70_000)], 7 * MiB + 512);
  writeFileSync(at('disk'), bytes);
  await qemuImg('convert', '-O', 'qcow2', at('disk'), at('disk.qcow2'));
  const piped = await shell(at, 'set -o pipefail; $V convert -d md5 disk.qcow2 - | cmp - disk');
  expect(piped).toMatchObject({ code: 0, stderr: `MD5      ${hex('md5', bytes)}\n` });
  expect((await shell(at, '$V convert --round-up 1M disk.qcow2 - >out')).code).toBe(0);
  expectBytes(readFileSync(at('out')), paddedTo(bytes, MiB));
  expect((await shell(at, 'set -o pipefail; $V convert disk - | head -c 1')).code).toBe(1);
  expect((await shell(at, '$V convert disk - >>disk')).stderr).toContain('part of the input');
  expect((await shell(at, 'script -qec "$V convert disk -" /dev/null')).stdout).toContain('is a terminal');
  expectBytes(readFileSync(at('disk')), bytes);
  await refused(at, ['convert', '-O', 'qcow2', 'disk', '-'], 'takes a raw disk');
});

test('digests cover joined sources, and a target that exists', async () => {
  const at = scratch();
  const parts = [diskLike(3 * MiB, 1), diskLike(5 * MiB + 7, 2)];
  parts.forEach((bytes, index) => writeFileSync(at('ab'[index]), bytes));
  const whole = Buffer.concat(parts);
  writeFileSync(at('old'), noise(whole.length));
  for (const target of [[at('new')], ['-n', at('old')]]) {
    const { hashes } = await converted('-f', 'raw', '-d', 'sha512', at('a'), at('b'), ...target);
    expect(hashes).toEqual({ sha512: { computed: hex('sha512', whole) } });
    expectBytes(readFileSync(target.at(-1)), whole);
  }
});

test("a qcow2 keeps its source's geometry", async () => {
  const at = scratch();
  const geometry = async (name) => /Geometry\W+(\S+)/i.exec(await vdmountOk('info', at(name)))[1];
  writeFileSync(at('disk'), Buffer.alloc(100 * 8 * 39 * 512));
  await vdmountOk('convert', '-O', 'vmdk', '--geometry', '100/8/39', at('disk'), at('a.vmdk'));
  await vdmountOk('convert', '-O', 'qcow2', at('a.vmdk'), at('b.qcow2'));
  await vdmountOk('convert', '-O', 'vmdk', at('b.qcow2'), at('c.vmdk'));
  await vdmountOk('create', '-b', 'a.vmdk', at('top.qcow2'));
  await vdmountOk('bitmap', '--add', at('top.qcow2'), 'daily');
  await vdmountOk('backup', '--bitmap', 'daily', at('top.qcow2'), at('backup.qcow2'));
  await vdmountOk('rebase', '-b', '', at('top.qcow2'));
  for (const name of ['b.qcow2', 'c.vmdk', 'backup.qcow2', 'top.qcow2'])
    expect(await geometry(name), name).toBe('100/8/39');
  await qemuImg('resize', at('b.qcow2'), String(200 * 8 * 39 * 512));
  expect(await geometry('b.qcow2')).toBe('200/8/39');
});

test("what is lost under a volume is reported in its image's offsets", async () => {
  const at = scratch();
  writeFileSync(at('disk'), Buffer.concat([Buffer.alloc(MiB), noise(MiB)]));
  await run('sfdisk', ['-q', at('disk')], { input: 'start=2048' });
  await vdmountOk('convert', '-O', 'ewf', at('disk'), at('a.E01'));
  flipByte(at('a.E01'), 20_000);
  const report = await converted('--salvage', '--volume', 'p1', at('a.E01'), at('part'));
  expect(report.badRangesBelow).toEqual([{ image: at('a.E01'), offset: MiB, length: 32_768 }]);
});
