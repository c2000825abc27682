import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { GiB, KiB, MiB } from '../../src/base/units.js';
import { Tables } from '../../src/formats/qcow2/read/tables.js';
import { geometryOf, readHeader } from '../../src/formats/qcow2/metadata/header.js';
import { Recording, saveProfile } from '../../src/sources/remote/profile.js';
import { expectBytes, random, readRange } from '../support/data.js';
import { qemuImg, qemuIo } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { farLink, patternAt } from './far-link.js';

/** Small reads in a few places, each of 2 MiB, visited in turns. */
function clustered(seed, places, count) {
  const next = random(seed);
  const starts = Array.from({ length: places }, () => next(1000) * MiB);
  return Array.from({ length: count }, (_, n) => [starts[(n >> 3) % places] + next(512) * 4 * KiB, 4 * KiB]);
}

function scattered(seed, size, count) {
  const next = random(seed);
  return Array.from({ length: count }, () => [next(size / (4 * KiB)) * 4 * KiB, 4 * KiB]);
}

/** Returns how many round trips the reads took. */
async function replay({ disk, during, roundTrips }, reads, depth = 1) {
  const [before, queue] = [roundTrips(), [...reads]];
  async function reader() {
    for (let read; (read = queue.shift());) expectBytes(await readRange(disk, ...read), patternAt(...read));
  }
  await during(Promise.all(Array.from({ length: depth }, reader)));
  return roundTrips() - before;
}

function expectNothingTwice(requests) {
  const sorted = requests.toSorted((a, b) => a.offset - b.offset);
  expect(
    sorted.filter(({ offset }, n) => n > 0 && offset < sorted[n - 1].offset + sorted[n - 1].length),
  ).toEqual([]);
}

test('reads in clusters wait for few round trips, and nothing is fetched twice', async () => {
  const link = await farLink({ size: GiB });
  const reads = clustered(1, 12, 600);
  expect(await replay(link, reads)).toBeLessThan(60);
  expect(link.counters.bytesFetched).toBeGreaterThan(32 * MiB);
  await link.settle();
  expect(await replay(link, reads)).toBeLessThan(1);
  expectNothingTwice(link.requests);
});

test.each([undefined, 0])(
  'a reader that starts late follows its profile, with no guesses (temporary file: %s)',
  async (tempCacheSize) => {
    const trace = readFileSync(new URL('../../bench/boot-trace.txt', import.meta.url), 'utf8');
    const reads = [...trace.matchAll(/^(\d+) (\d+)$/gm)].map((match) => match.slice(1).map(Number));
    const [recording, prefetch] = [new Recording(), scratch()('profile')];
    for (const read of reads) recording.note(`${GiB} disk`, ...read);
    await saveProfile(prefetch, recording.profile);
    const link = await farLink({ size: GiB, prefetch, tempCacheSize });
    await link.settle();
    expect(await replay(link, reads)).toBeLessThan(50);
    expect(link.counters.bytesFetched).toBeLessThan(1.05 * recording.bytes);
  },
);

test('a slow link is not clogged with guesses', async () => {
  const reads = clustered(2, 3, 60);
  const plain = await replay(await farLink({ size: GiB, mbit: 5, readAround: 0 }), reads);
  expect(await replay(await farLink({ size: GiB, mbit: 5 }), reads)).toBeLessThan(1.5 * plain);
});

test('guessing stops for a reader who jumps about, and starts again when it pays', async () => {
  const link = await farLink({ size: 1024 * GiB });
  await replay(link, scattered(3, 1024 * GiB, 400), 16);
  const before = link.counters.bytesFetched;
  expect(before).toBeLessThan(24 * MiB);
  expect(await replay(link, scattered(4, 1024 * GiB, 320), 16)).toBeLessThan((320 / 16) * 1.2);
  expect(link.counters.bytesFetched - before).toBe(320 * 16 * KiB);
  expect(await replay(link, clustered(5, 4, 300))).toBeLessThan(60);
});

test.each([
  ['a near server', { delayMs: 0 }],
  ['--read-around 0', { readAround: 0 }],
])('%s gets no guesses', async (_, settings) => {
  const link = await farLink({ size: GiB, ...settings });
  await replay(link, scattered(6, GiB, 20));
  await link.settle();
  expect(link.counters.bytesFetched).toBe(20 * 16 * KiB);
});

test('any reads are right, however little may be kept', async () => {
  for (const tempCacheSize of [0, 100 * KiB, 3 * MiB]) {
    const size = 40 * MiB + 777;
    const link = await farLink({ size, tempCacheSize, delayMs: 4, mbit: 5000 });
    const next = random(tempCacheSize);
    const reads = Array.from({ length: 150 }, () => next(size)).map((at) => [
      at,
      Math.min(size - at, 1 + next(500_000)),
    ]);
    await replay(link, reads, 8);
  }
});

test("a qcow2's tables are fetched before they are needed", async () => {
  const at = scratch();
  await qemuImg('create', '-f', 'qcow2', '-o', 'cluster_size=4k', at('top.qcow2'), '32M');
  await qemuIo(at('top.qcow2'), 'qcow2', 'write 0 32M');
  const bytes = readFileSync(at('top.qcow2'));
  const content = (offset, length) => bytes.subarray(offset, offset + length);
  const { disk, during, settle, roundTrips } = await farLink({
    size: bytes.length,
    content,
    readAround: 16 * KiB,
  });
  const { header } = await during(readHeader(disk));
  const tables = new Tables(disk, geometryOf(header), () => header);
  await during(Promise.resolve(tables.entry(0)));
  await settle();
  const before = roundTrips();
  for (let cluster = 512; cluster < 8192; cluster += 512)
    expect((await during(Promise.resolve(tables.entry(cluster)))).host).toBeGreaterThan(0);
  expect(roundTrips() - before).toBeLessThan(1);
});
