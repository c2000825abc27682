// What --on-corrupt zero shows of evidence that is incomplete.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { deflateSync } from 'node:zlib';
import { expect, test, vi } from 'vitest';
import { silentLog } from '../../src/base/report.js';
import { addRange } from '../../src/disk/salvage.js';
import { openLayer } from '../../src/open/layer.js';
import { namedTarget } from '../../src/open/target.js';
import { withSession } from '../../src/open/session.js';
import { expectBytes, noise, random, readRange } from '../support/data.js';
import { acquire, entriesOf, ex01Segment, flipByte, sectionsOf, segmentWriter } from '../support/ewf.js';
import { nginx } from '../support/nginx.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const CHUNK = 32768;
/** Five segments' worth. Every third chunk compresses, no two are alike, and the last is short. */
const DISK = Buffer.concat(
  Array.from({ length: 200 }, (_, index) =>
    index % 3 ? noise(CHUNK, index) : Buffer.alloc(CHUNK, `${index},`),
  ),
).subarray(0, -1024);
const ALL = 200;

/** The recorded gaps, as [first chunk, end]. They must read as zeros, and all else must be right. */
async function salvaged(name, expected = DISK) {
  const ranges = [];
  const warn = ({ event, offset, length }) => event === 'substitution' && addRange(ranges, offset, length);
  const options = { onCorrupt: 'zero', format: 'ewf' };
  return withSession({ log: { ...silentLog, warn } }, async (session) => {
    const { disk, facts } = await openLayer(session, namedTarget(session, name, options));
    const recordedAtOpen = ranges.length;
    const bytes = await readRange(disk, 0, disk.size);
    const model = Buffer.from(expected.subarray(0, disk.size));
    for (const { offset, length } of ranges) model.fill(0, offset, offset + length);
    expectBytes(bytes, model);
    const gaps = ranges.map(({ offset, length }) => [offset / CHUNK, Math.ceil((offset + length) / CHUNK)]);
    return { gaps, recordedAtOpen, size: disk.size, facts: facts.join('\n') };
  });
}

const opened = (name) => withSession({}, (session) => openLayer(session, namedTarget(session, name)));

/** The segments, and the first chunk of each. */
async function wholeSet(...options) {
  const at = scratch();
  const paths = await acquire(at, 'disk', DISK, ...options);
  const firsts = [0];
  for (const path of paths)
    firsts.push(firsts.at(-1) + readFileSync(path).readUInt32LE(sectionsOf(path, 'table')[0].body));
  return { at, paths, firsts };
}

const wipe = (path, start, end) => writeFileSync(path, readFileSync(path).fill(0, start, end));

test('missing segments cost their own chunks, and those that lie between two gaps', async () => {
  const { at, paths, firsts } = await wholeSet();
  const server = await nginx(at());
  expect(paths).toHaveLength(5);
  rmSync(paths[1]);
  await expect(opened(paths[0])).rejects.toThrow(/disk.E02, is missing.*--on-corrupt zero/);
  for (const name of [paths[0], server.url('disk.E01')]) {
    const { gaps, recordedAtOpen, facts } = await salvaged(name);
    expect([gaps, recordedAtOpen]).toEqual([[[firsts[1], firsts[2]]], 1]);
    expect(facts).toMatch(/Stored MD5[^]*Gap,bytes \d+ to \d+: segment 2, disk.E02, is missing/);
  }
  writeFileSync(paths[3], '');
  expect(await salvaged(paths[0])).toMatchObject({
    gaps: [[firsts[1], firsts[4]]],
    facts: expect.stringContaining('disk.E03: some of its chunks lie between two gaps'),
  });
  rmSync(paths[4]);
  expect((await salvaged(paths[0])).gaps).toEqual([[firsts[1], ALL]]);
});

test.each(['encase6', 'ftk', 'encase1', 'smart'])('ewfacquire, killed while writing %s', async (format) => {
  const at = scratch();
  writeFileSync(at('source'), DISK);
  const acquiring = `prlimit --core=0 --fsize=700000 ewfacquire -u -q -c fast -f ${format} -t disk source`;
  await run('sh', ['-c', `! ${acquiring}`], { cwd: at() });
  const path = at(format === 'smart' ? 'disk.s01' : 'disk.E01');
  // 21 chunks that do not compress fit in that, with the 11 among them that do.
  expect((await salvaged(path)).gaps).toEqual([[32, ALL]]);
});

test('an acquisition that was cancelled, and closed in good order, has a gap at its end', async () => {
  const path = scratch()('disk.E01');
  const writer = segmentWriter(path, 1);
  writer.volume({ chunks: 3 });
  const base = writer.at + 76;
  writer.section('sectors', deflateSync(DISK.subarray(0, CHUNK)));
  writer.tables(base, entriesOf([2 ** 31]));
  writer.end('done');
  await expect(opened(path)).rejects.toThrow('its tables list only 1');
  expect((await salvaged(path)).gaps).toEqual([[1, 3]]);
});

test('a stream that was killed records no size, and is as long as what was written', async () => {
  const at = scratch();
  const args = ['-q', '-c', 'fast', '-S', '1MiB', '-t', at('disk')];
  const child = spawn('ewfacquirestream', args, { stdio: ['pipe', 'ignore', 'ignore'] });
  child.stdin.on('error', () => {}).write(DISK.subarray(0, 80 * CHUNK));
  const isFarEnough = () => existsSync(at('disk.E02')) && statSync(at('disk.E02')).size > 20 * CHUNK;
  await vi.waitUntil(isFarEnough, 20_000).finally(() => child.kill('SIGKILL'));
  await once(child, 'exit');
  await expect(opened(at('disk.E01'))).rejects.toThrow(/records no size.*--on-corrupt zero/);
  const { gaps, size, facts } = await salvaged(at('disk.E01'));
  expect([gaps, size > 70 * CHUNK]).toEqual([[], true]);
  expect(facts).toContain('the original may have been larger');
});

test.each(['encase6', 'smart'])(
  'a middle segment of %s that is cut short keeps its whole chunks',
  async (format) => {
    const { paths, firsts } = await wholeSet('-f', format);
    truncateSync(paths[1], 500_000);
    const [[first, end], ...others] = (await salvaged(paths[0])).gaps;
    expect([first - firsts[1] > 20, end, others]).toEqual([true, firsts[2], []]);
  },
);

test.each([
  ['headers', 77],
  ['entries', 110],
])('chunks are found although both tables have lost their %s', async (_, within) => {
  const { paths } = await wholeSet();
  for (const path of [paths[1], paths[4]])
    for (const type of ['table', 'table2']) flipByte(path, sectionsOf(path, type)[0].at + within);
  expect((await salvaged(paths[0])).gaps).toEqual([]);
});

test("a table's copy at a break in the chain does not lead back to its chunks", async () => {
  const { paths } = await wholeSet();
  const [{ at }] = sectionsOf(paths[1], 'table2');
  const end = at + (at - sectionsOf(paths[1], 'table')[0].at);
  for (const descriptor of [at, end]) flipByte(paths[1], descriptor + 3);
  expect((await salvaged(paths[0])).gaps).toEqual([]);
});

test('a lost first sector costs no chunk, and a lost first page only the chunks in it', async () => {
  const { paths, firsts } = await wholeSet();
  for (const path of [paths[0], paths[2]]) wipe(path, 0, 512);
  expect((await salvaged(paths[0])).gaps).toEqual([]);
  wipe(paths[0], 0, 4096);
  expect((await salvaged(paths[0])).gaps).toEqual([[0, 2]]);
  wipe(paths[2], 0, 4096);
  expect((await salvaged(paths[0])).gaps.at(-1)[1]).toBeLessThan(firsts[2] + 3);
});

test('chunks are not counted back from a segment that only seems to be the last', async () => {
  const { paths, firsts } = await wholeSet();
  paths.slice(2).forEach((path) => rmSync(path));
  wipe(paths[1], 0, 4096);
  writeFileSync(paths[1], Buffer.alloc(512), { flag: 'a' });
  expect((await salvaged(paths[0])).gaps).toEqual([[firsts[1], ALL]]);
});

test('an only segment that has lost its first sector and its end', async () => {
  const [path] = await acquire(scratch(), 'disk', DISK, '-S', '30MiB');
  wipe(path, 0, 512);
  truncateSync(path, 700_000);
  expect((await salvaged(path)).gaps).toEqual([[32, ALL]]);
});

test('evidence stored on the acquired disk is not taken for the structure around it', async () => {
  const at = scratch();
  const [inner] = await acquire(at, 'inner', DISK.subarray(0, 4 * CHUNK));
  const bytes = Buffer.concat([deflateSync(Buffer.alloc(CHUNK, 'inner')), readFileSync(inner)], 8 * CHUNK);
  const [path] = await acquire(at, 'outer', bytes, '-c', 'none');
  const [{ body, end }] = sectionsOf(path, 'sectors');
  truncateSync(path, end);
  flipByte(path, body + CHUNK + 100);
  expect((await salvaged(path, bytes)).gaps).toEqual([[1, 8]]);
});

test('whatever is lost of a set, no byte is wrong and every gap is recorded', async () => {
  const { paths } = await wholeSet();
  const [originals, next] = [paths.map((path) => readFileSync(path)), random(16)];
  let shown = 0;
  for (let turn = 0; turn < 15; turn++) {
    paths.forEach((path, index) => writeFileSync(path, originals[index]));
    for (const index of new Set([next(5), next(5)])) {
      const { length } = originals[index];
      const place = [next(2500), length - 1 - next(1500), next(length)][next(3)];
      if (next(3)) wipe(paths[index], place, Math.min(length, place + 1 + next(3000)));
      else if (index > 0 && next(2)) rmSync(paths[index]);
      else truncateSync(paths[index], Math.max(place, index ? 0 : 3000));
    }
    const { gaps } = await salvaged(paths[0]);
    shown += ALL - gaps.reduce((sum, [first, end]) => sum + end - first, 0);
  }
  expect(shown / 15).toBeGreaterThan(ALL / 2);
});

test('Ex01 tables know their place, so each that was written counts', async () => {
  const at = scratch();
  const bytes = DISK.subarray(0, 8 * CHUNK);
  const table = (index) => [
    { stored: deflateSync(bytes.subarray(index * CHUNK, (index + 1) * CHUNK)), flags: 1 },
  ];
  for (const number of [1, 2, 4]) {
    const first = (number - 1) * 2;
    const tables = [table(first), table(first + 1)];
    writeFileSync(
      at(`disk.Ex0${number}`),
      ex01Segment({ number, last: number === 4, sectors: 512, first, tables }),
    );
  }
  truncateSync(at('disk.Ex04'), 20_000);
  wipe(at('disk.Ex01'), 0, 32);
  expect((await salvaged(at('disk.Ex01'), bytes)).gaps).toEqual([
    [4, 6],
    [7, 8],
  ]);
});
