import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { convert } from '../../src/commands/convert/index.js';
import { diskLike, expectBytes, expectImage, noise, random } from '../support/data.js';
import { acquire, flipByte } from '../support/ewf.js';
import { nginx } from '../support/nginx.js';
import { expectQcow2, qemuRead } from '../support/qcow2.js';
import { attempt, CLI, qemuImg, qemuIo, run, until, vdmount } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { expectRefusal, KINDS, makeKinds, succeed } from './kinds.js';

const MiB = 1 << 20;
const mayReplace = async () => true;
const mapOf = async (path) => JSON.parse(await qemuImg('map', '--output=json', path));
const storedOnTop = async (path) =>
  (await mapOf(path)).reduce((sum, { depth, data, length }) => sum + (depth === 0 && data ? length : 0), 0);

test('every kind of source goes into every format, with its snapshots and bitmaps', async () => {
  const at = scratch();
  await makeKinds(at);
  const formats = ['raw', 'qcow2', 'vdi', 'vmdk', 'vpc'];
  for (const [index, name] of [...KINDS, 'dynamic.vhdx'].entries()) {
    await convert([at(name)], at('out'), { format: formats[index % 5], mayReplace });
    await run('qemu-img', ['compare', '-F', formats[index % 5], name, 'out'], { cwd: at() });
  }
  // The first snapshot is named 2, which is the second's id.
  for (const snapshot of ['2', 'snapshot.name=2', 'snapshot.id=2']) {
    await succeed(at, 'convert', '--force', '-l', snapshot, 'history.qcow2', 'out');
    expectBytes(readFileSync(at('out')), await qemuRead(at('history.qcow2'), '-l', snapshot), snapshot);
  }
  await succeed(at, 'convert', '--force', '-O', 'qcow2', '--bitmaps', 'history.qcow2', 'out');
  await expectQcow2(at('out'), await qemuRead(at('history.qcow2')));
  const bitmaps = async (name) =>
    JSON.parse(await qemuImg('info', '--output=json', at(name)))['format-specific'].data.bitmaps;
  expect(await bitmaps('out')).toEqual(await bitmaps('history.qcow2'));
  await succeed(at, 'backup', '--bitmap', 'daily', '-b', 'history.qcow2', 'out', 'changes');
  expect(await storedOnTop(at('changes'))).toBe(65536);
});

test('qcow2 of seeded settings and bases', async () => {
  const at = scratch();
  const next = random('convert');
  const pick = (...values) => values[next(values.length)];
  for (let turn = 0; turn < 20; turn++) {
    const bytes = diskLike(512 * (1 + next(6000)), turn);
    const base = Buffer.concat([bytes], 512 * (1 + next(6000)));
    for (let change = 0; change < 4; change++) noise(1 + next(300_000), change).copy(base, next(base.length));
    writeFileSync(at('source'), bytes);
    writeFileSync(at('base'), base);
    const clusterSize = pick(512, 512, 4096, 65536, 2 * MiB);
    const modern = { refcountBits: pick(1, 2, 16, 64), compression: pick('zlib', 'zstd') };
    const qcow2 = {
      clusterSize,
      ...pick({ version: 2 }, modern, { ...modern, extendedL2: clusterSize > 4096 }),
    };
    const compress = pick(true, false);
    const backing = pick(undefined, { name: 'base', format: 'raw' });
    const preallocation =
      compress || (backing && !qcow2.extendedL2) ? 'off' : pick('off', 'metadata', 'full');
    const sparseSize = pick(undefined, undefined, 0, MiB);
    await convert(
      [at('source')],
      at('out'),
      { format: 'qcow2', qcow2, backing, preallocation, mayReplace },
      { compress, sparseSize },
    );
    await expectQcow2(at('out'), bytes);
  }
});

test.each(['zlib', 'zstd'])('-c with %s is no larger than with qemu-img', async (type) => {
  const at = scratch();
  const bytes = diskLike(12 * MiB);
  writeFileSync(at('source'), bytes);
  const args = ['convert', '-c', '-O', 'qcow2', '-o', `compression_type=${type}`, at('source')];
  await Promise.all([succeed(at, ...args, 'ours'), qemuImg(...args, at('theirs'))]);
  await expectQcow2(at('ours'), bytes);
  expect(statSync(at('ours')).size).toBeLessThanOrEqual(statSync(at('theirs')).size);
});

test('-B stores only what lies above the base, or differs from it', async () => {
  const at = scratch();
  writeFileSync(at('base'), noise(4 * MiB));
  writeFileSync(at('copy'), noise(4 * MiB));
  await qemuImg('create', '-f', 'qcow2', '-b', 'base', '-F', 'raw', at('middle'), '3M');
  await qemuIo(at('middle'), 'qcow2', 'w -P 1 1M 64k');
  await qemuImg('create', '-f', 'qcow2', '-b', 'middle', '-F', 'qcow2', at('top'), '5M');
  await qemuIo(at('top'), 'qcow2', 'w -P 2 0 4k', 'w -z 2M 128k');
  for (const [base, stored] of Object.entries({ middle: 65536, base: 131072, copy: 131072 })) {
    await succeed(at, 'convert', '--force', '-O', 'qcow2', '-B', base, 'top', 'out');
    await expectQcow2(at('out'), await qemuRead(at('top')));
    expect(await storedOnTop(at('out'))).toBe(stored);
  }
});

test('sources are joined byte for byte, and -S decides what is a hole', async () => {
  const at = scratch();
  const bytes = Buffer.concat([noise(4096), Buffer.alloc(8192), noise(4096), Buffer.alloc(MiB), noise(77)]);
  writeFileSync(at('a'), bytes.subarray(0, 1001));
  writeFileSync(at('b'), bytes.subarray(1001));
  for (const [sparse, holes] of Object.entries({ '4k': 2, '64k': 1, 0: 0 })) {
    await succeed(at, 'convert', '--force', '-S', sparse, 'a', 'b', 'out');
    expectBytes(readFileSync(at('out')), bytes);
    expect((await mapOf(at('out'))).filter(({ data, length }) => !data && length >= 4096)).toHaveLength(
      holes,
    );
  }
  const args = ['convert', '--force', '-c', '-O', 'qcow2', at('a'), at('b'), at('out')];
  expect((await vdmount(args)).code).toBe(0);
  await expectImage(at('out'), bytes);
});

test('an overlay on evidence over HTTP becomes an image that stands alone', async () => {
  const at = scratch();
  const bytes = diskLike(4 * MiB);
  const [first] = await acquire(at, 'case', bytes);
  await succeed(at, 'create', '-b', (await nginx(at())).url('case.E01'), 'top');
  await succeed(at, 'convert', '-O', 'qcow2', 'top', 'out');
  await expectQcow2(at('out'), bytes);

  await expectRefusal(at, ['convert', '--force', '-O', 'raw', 'out', first], /evidence/);
  await expectRefusal(at, ['convert', '-n', '-O', 'raw', 'out', first], /evidence/);
  await expectRefusal(at, ['convert', '-U', 'out', 'out'], /part of the input/);
  flipByte(first, 100_000);
  await expectRefusal(at, ['convert', '--force', first, 'out'], /case.E01/);
  await expectQcow2(at('out'), bytes);
  await expectRefusal(at, ['convert', '--force', '--salvage', first, 'out'], /zeros/, 0);
});

test('8 TiB with little data is converted and compared without reading its holes', async () => {
  const at = scratch();
  await qemuImg('create', '-f', 'qcow2', at('huge'), '8T');
  await qemuIo(at('huge'), 'qcow2', 'w -P 1 1G 64k', 'w -P 2 8191G 3M');
  await succeed(at, 'convert', '-O', 'qcow2', '-c', 'huge', 'out');
  await succeed(at, 'compare', 'huge', 'out');
  await qemuIo(at('out'), 'qcow2', 'r -P 1 1G 64k', 'r -P 2 8191G 3M', 'r -P 0 4T 1M');
  await qemuImg('check', at('out'));
});

test('a full disk or an interrupt leaves the old target and nothing else', async () => {
  const at = scratch();
  mkdirSync(at('small'));
  await run('mount', ['-t', 'tmpfs', '-o', 'size=1M', 'small', at('small')]);
  writeFileSync(at('small/out'), 'old');
  writeFileSync(at('source'), noise(8 * MiB));
  for (const format of ['raw', 'qcow2', 'vpc']) {
    await expectRefusal(
      at,
      ['convert', '--force', '-O', format, 'source', 'small/out'],
      /small\/out: no space left/,
    );
  }
  await expectRefusal(
    at,
    ['create', '--force', '-o', 'preallocation=falloc', 'small/out', '8M'],
    /no space left/,
  );

  // Zeros that compress to almost nothing, and take hours.
  await qemuImg('create', '-f', 'qcow2', at('huge'), '8T');
  await run('mount', ['-o', 'remount,size=1G', at('small')]);
  const child = spawn(process.execPath, [
    CLI,
    'convert',
    '-c',
    '-S0',
    '--force',
    '-Oqcow2',
    at('huge'),
    at('small/out'),
  ]);
  onTestFinished(() => void child.kill('SIGKILL'));
  const ended = once(child, 'exit');
  await until(() => readdirSync(at('small')).length > 1, 'the draft');
  child.kill('SIGINT');
  expect((await ended)[0]).toBe(130);
  expect(readdirSync(at('small'))).toEqual(['out']);
  expect(readFileSync(at('small/out'), 'utf8')).toBe('old');
});

test('a device is written only with -n, zeros included', async () => {
  const at = scratch();
  const [bytes, old] = [diskLike(2 * MiB), noise(3 * MiB)];
  writeFileSync(at('source'), bytes);
  writeFileSync(at('backing'), old);
  const device = (await run('losetup', ['--find', '--show', at('backing')])).trim();
  onTestFinished(() => run('losetup', ['--detach', device]));
  await expectRefusal(at, ['convert', 'source', device], /convert -n/);
  await expectRefusal(at, ['convert', '-n', 'source', 'source', device], /holds 3145728 bytes/);
  await succeed(at, 'convert', '-n', 'source', device);
  expectBytes(readFileSync(at('backing')), Buffer.concat([bytes, old.subarray(2 * MiB)]));
});

test('a progress bar shows on a terminal, and not in a pipe', async () => {
  const at = scratch();
  writeFileSync(at('source'), noise(MiB));
  for (const command of ['convert --force', 'compare']) {
    const line = `'${process.execPath}' '${CLI}' ${command} source out`;
    expect(await run('script', ['-qec', line, '/dev/null'], { cwd: at() })).toMatch(
      /Co\w+ing \[[#.]+\] +\d+%.*left/,
    );
    expect(await attempt('sh', ['-c', line], { cwd: at() })).toMatchObject({ code: 0, stderr: '' });
  }
});
