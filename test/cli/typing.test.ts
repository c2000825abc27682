// What a new user types.
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { nodeProblem, OLDEST_NODE } from '../../src/cli/node-version.js';
import { foldSets } from '../../src/cli/sets.js';
import { packagesFor } from '../../src/native/packages.js';
import { MiB } from '../../src/base/units.js';
import { warnOfMisleadingName } from '../../src/exports/name.js';
import { luks } from '../bridge/images.js';
import { vdmount as inProcess } from '../commands/in-process.js';
import { BYTES, PROJECT, setUp, USER } from '../service/harness.js';
import { expectBytes, expectImage, noise } from '../support/data.js';
import { acquire } from '../support/ewf.js';
import { mount } from '../support/mount.js';
import { attempt, CLI, qemuImg, run, vdmount } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const typeIn = (at, line) => inProcess(line.split(' '), { cwd: at() });

test.each([
  ['verfy disk.raw', 'did you mean verify?'],
  ['stauts', 'did you mean status?'],
  ['INFO disk.raw', 'did you mean info?'],
  ['disk.raw info', 'the command comes first: vdmount info disk.raw'],
  ['mnt disk.raw', 'the image comes first, and the mountpoint last'],
  ['mnt https://archive.example/disk.raw', 'the image comes first, and the mountpoint last'],
  ['--in ewf mnt disk.raw', 'the image comes first, and the mountpoint last'],
  ['--json info disk.raw', 'the command comes first: vdmount info --json'],
  ['help verfy', 'did you mean verify?'],
  ['list', 'did you mean status?'],
  ['version', 'vdmount --version'],
  ['create -f raw 1G new.raw', 'the size last: new.raw 1G'],
  ['resize --shrink -1k disk.raw', 'the size last: disk.raw -1k'],
])('%s gets a hint', async (line, hint) => {
  expect(await typeIn(setUp(), line)).toMatchObject({ code: 2, stderr: expect.stringContaining(hint) });
});

test('names of formats take any letter case, and JSON has both its flags', async () => {
  const at = setUp();
  expect(await typeIn(at, 'convert -f RAW -O=Qcow2 disk.raw a.qcow2')).toMatchObject({ code: 0 });
  for (const line of ['info', 'map', 'measure', 'check --format=QCOW2', 'verify --in QCOW2']) {
    const timeless = (key, value) => (key === 'started' || key === 'finished' ? undefined : value);
    const printed = async (flag) =>
      JSON.parse((await typeIn(at, `${line} ${flag} a.qcow2`)).stdout, timeless);
    expect(await printed('--json'), line).toEqual(await printed('--output=JSON'));
  }
  expect(JSON.parse((await typeIn(at, 'status --output json')).stdout)).toBeInstanceOf(Array);
});

test('a set that is named whole is one image', async () => {
  const at = setUp();
  const bytes = noise(3 * MiB);
  const segments = (await acquire(at, 'case', bytes)).join(' ');
  await run('split', ['-b', '1M', '-d', '-a', 3, at('case-source'), at('x.')]);
  const parts = 'x.000 x.001 x.002';
  for (const line of [
    `info ${segments}`,
    `verify ${segments}`,
    `compare ${segments} ${parts}`,
    `create -b ${segments} top.qcow2`,
    `convert ${segments} case.raw`,
    `convert ${parts} x.raw`,
    `convert -f raw ${parts} joined.raw`,
  ])
    expect(await typeIn(at, line), line).toMatchObject({ code: 0, stderr: '' });
  for (const name of ['top.qcow2', 'case.raw', 'x.raw', 'joined.raw']) await expectImage(at(name), bytes);
  for (const names of [segments.split(' '), ['--in', 'raw', '-s', ...parts.split(' ')]]) {
    const mounted = await mount(['--name', 'd', ...names], at('mnt'), { cwd: at() });
    expectBytes(fs.readFileSync(mounted.path('d')), bytes);
    await mounted.unmount();
  }
  expect((await typeIn(at, `convert ${parts}`)).stderr).toContain('name a source and a target');

  async function folded(line) {
    const paths = line.split(' ').map((name) => at(name));
    for (const path of paths) fs.appendFileSync(path, '');
    return (await foldSets(paths)).join(' ').replaceAll(`${at()}/`, '');
  }
  expect(await folded('case.E01 case.E99 case.EAA case.EAB case.raw')).toBe('case.E01 case.raw');
  expect(await folded('d-s001.vmdk d-s002.vmdk d.vmdk d.vmdk')).toBe('d.vmdk d.vmdk');
  for (const name of ['day.001', 'day.002']) await qemuImg('create', '-f', 'qcow2', at(name), '1M');
  expect(await folded('day.001 day.002')).toBe('day.001 day.002');
});

test.each([
  ['in hexadecimal', 'split -b 5k -x whole d.'],
  ['with an extension', 'split -b 30k -d -a 3 --additional-suffix=.raw whole d.'],
  ['past 99', 'split -b 800 -d -a 3 whole d.; for n in d.0??; do mv $n d.${n#d.0}; done'],
  ['as .bin', "split -b 40k whole; mv xaa d.bin; mv xab 'd(2).bin'; mv xac 'd(3).bin'"],
  ['as .dmgpart', 'split -b 40k whole; mv xaa d.dmg; mv xab d.002.dmgpart; mv xac d.003.dmgpart'],
  ['and compressed', 'split -b 30k -d -a 3 whole d.; gzip d.*'],
])('parts that are numbered %s may be named whole, in the order of the shell', async (_, script) => {
  const at = scratch();
  fs.writeFileSync(at('whole'), noise(100_000));
  await run('sh', ['-ec', script], { cwd: at() });
  const parts = fs
    .readdirSync(at())
    .filter((name) => name !== 'whole')
    .sort();
  expect(await inProcess(['compare', ...parts, 'whole'], { cwd: at() })).toMatchObject({ code: 0 });
});

test('a set that is named whole is still one image beside the format raw', async () => {
  const at = scratch();
  const segments = (await acquire(at, 'case', noise(3 * MiB))).join(' ');
  await run('split', ['-b', '1M', '-d', '-a', 3, at('case-source'), at('x.')]);
  expect(await typeIn(at, `compare -F raw ${segments} case-source`)).toMatchObject({ code: 0 });
  expect((await typeIn(at, 'verify --in raw x.000 x.001 x.002')).stdout).toContain(`${3 * MiB} bytes`);
  expect((await typeIn(at, 'compare -f raw -F raw x.000 x.001')).stdout).toContain('mismatch at offset 0');
});

test('numbered images that were compressed are not taken for a set', async () => {
  const at = scratch();
  for (const name of ['day.001', 'day.002']) await qemuImg('create', '-f', 'qcow2', at(name), '1M');
  await run('gzip', [at('day.001'), at('day.002')]);
  const paths = [at('day.001.gz'), at('day.002.gz')];
  expect(await foldSets(paths)).toEqual(paths);
});

test("create's line has the fields that scripts read from qemu-img's", async () => {
  const at = setUp();
  expect((await typeIn(at, 'create -b disk.raw -F raw top 1M')).stdout).toBe(
    "Formatting 'top', fmt=qcow2 size=1048576 backing_file=disk.raw backing_fmt=raw\n",
  );
  expect((await typeIn(at, 'create -o data_file=data,preallocation=metadata split 1M')).stdout).toContain(
    'size=1048576 data_file=data preallocation=metadata\n',
  );
});

test('on a terminal a mount prints its main file, and umount ends it', async () => {
  const at = setUp();
  const line = `'${process.execPath}' '${CLI}' --out VDI disk.raw mnt`;
  expect(await run('script', ['-qec', line, '/dev/null'], { cwd: at() })).toBe(`${at('mnt/disk.vdi')}\r\n`);
  expect((await typeIn(at, 'umount disk.raw')).stderr).toContain(`did you mean ${at('mnt')}?`);
  expect(await typeIn(at, 'umount mnt')).toEqual({ code: 0, stdout: '', stderr: '' });
  expect(fs.readdirSync(at('mnt'))).toEqual([]);
});

test.each([
  [{ name: 'x.VDI' }, ['x.VDI will hold the raw view; for what its name says, pass --out vdi']],
  [{ name: 'x.qcow2', out: 'vhd' }, ['x.qcow2 will hold the vhd view']],
  [{ name: 'x.vmdk', out: 'vmdks' }, []],
  [{ name: 'x.vdi', out: 'raw' }, []],
  [{ name: 'x.img' }, []],
])('the warning about the name in %j', (options, expected) => {
  const warnings = [];
  warnOfMisleadingName(options, { warn: (_, message) => warnings.push(message) });
  expect(warnings).toEqual(expected);
});

test("under sudo, only new files in the caller's folder become the caller's", async () => {
  const at = setUp();
  fs.mkdirSync(at('home'));
  fs.chownSync(at('home'), USER, USER);
  fs.writeFileSync(at('home/old.log'), '');
  const options = { cwd: at(), env: { SUDO_UID: `${USER}`, SUDO_GID: `${USER}` } };
  await mount(
    '--overlay home/o --audit home/audit --log-file home/old.log disk.raw'.split(' '),
    at('mnt'),
    options,
  );
  await vdmount(['create', 'elsewhere', '1M'], options);
  const owners = ['home/o', 'home/audit', 'home/old.log', 'elsewhere'].map(
    (name) => fs.statSync(at(name)).uid,
  );
  expect(owners).toEqual([USER, USER, 0, 0]);
});

test('a key file may have stray blank lines, and other lines are pointed out', async () => {
  const at = setUp();
  await luks(at, BYTES, 'disk.luks', 'sesame');
  fs.writeFileSync(at('key'), '\r\nsesame \r\n\r\n');
  await expectImage(at('disk.luks'), BYTES, { keyFile: at('key') });
  fs.writeFileSync(at('key'), '# the archive\nsesame\n');
  expect((await typeIn(at, 'info --key-file key disk.luks')).stderr).toContain('the key file has 2 lines');
});

test('too old a Node is refused by name', async () => {
  expect(JSON.parse(fs.readFileSync(`${PROJECT}/package.json`, 'utf8')).engines.node).toBe(
    `>=${OLDEST_NODE}`,
  );
  expect(['20.9.0', '20.18.1', '100.0.0-nightly'].map((version) => !nodeProblem(version))).toEqual([
    false,
    true,
    true,
  ]);
  const pretend =
    "data:text/javascript,Object.defineProperty(process.versions, 'node', { value: '18.19.0' })";
  const old = (...args) => attempt(process.execPath, ['--import', pretend, CLI, ...args]);
  expect(await old('status')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('is Node.js 18.19.0'),
  });
  expect(await old('doctor')).toMatchObject({ code: 1, stdout: expect.stringMatching(/^fail +Node.js/m) });
});

test.each([
  ['ID=debian\nVERSION_ID="12"', 'libfuse3-3'],
  ['ID=debian\nVERSION_ID="13"', 'libfuse3-4'],
  ['ID=debian', 'libfuse3-4'],
  ['ID=ubuntu\nID_LIKE=debian\nVERSION_ID="24.04"', 'libfuse3-3'],
  ['ID="rocky"\nID_LIKE="rhel centos fedora"', 'fuse3-libs'],
  ['', 'fuse3'],
])('on %j, doctor names %s', (osRelease, name) => {
  expect(packagesFor(osRelease).libraries.split(' ')[0]).toBe(name);
});
