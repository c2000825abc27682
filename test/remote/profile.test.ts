import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { parseProfile } from '../../src/sources/remote/profile.js';
import { expectBytes, noise, random, readRange } from '../support/data.js';
import { faults, faultyHttp } from '../support/faulty-http.js';
import { until } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { openBytes } from './support.js';

const bytes = noise(64 * MiB);
const STEP = 128 * KiB;
/** 32 MiB in all, more than memory holds, and no read adjoins the one before. */
const boot = Array.from({ length: 256 }, (_, n) => ((n * 37) % 256) * 2 * STEP);
const profileText = `vdmount-profile 1\nfile ${bytes.length} disk.raw\n${boot.map((at) => `${at} ${STEP}\n`).join('')}`;

const read = async (disk, at) => expectBytes(await readRange(disk, at, STEP), bytes.subarray(at, at + STEP));
const wasAsked = (server, at) => server.requests.some(({ start, end }) => start <= at && end > at + 1);

async function setUp(text = profileText) {
  const at = scratch();
  writeFileSync(at('profile'), text);
  return { at, prefetch: at('profile'), server: await faultyHttp(bytes) };
}

test('a profile notes first reads in order, for every remote file, and no secret', async () => {
  const { at, server } = await setUp();
  const { disk, open, close } = await openBytes(server.url('my disk?sig=secret'), {
    recordProfile: at('new'),
  });
  for (const offset of [MiB + 5, 0, 16 * KiB, MiB]) await readRange(disk, offset, 100);
  await readRange(await open(server.url('dir/cd.iso')), 32 * KiB, 20_000);
  await close();
  expect(readFileSync(at('new'), 'utf8')).toBe(
    'vdmount-profile 1\nfile 67108864 my%20disk\n1048576 16384\n0 32768\nfile 67108864 cd.iso\n32768 32768\n',
  );
});

test('recording replaces no file but a profile', async () => {
  const { at, server, prefetch } = await setUp('an overlay');
  await expect(openBytes(server.url(), { recordProfile: prefetch })).rejects.toThrow(/is no profile/);
  await expect(openBytes(server.url(), { recordProfile: at('no/x') })).rejects.toThrow(
    /cannot write the profile/,
  );
  expect(readFileSync(prefetch, 'utf8')).toBe('an overlay');
});

test('every read is fetched before it is made, once, and within the memory bound', async () => {
  const { server, prefetch } = await setUp();
  const { disk, counters } = await openBytes(server.url(), { prefetch, tempCacheSize: 0, readAround: 0 });
  await until(() => counters.bytesFetched >= 12 * MiB);
  expect(server.asked()).toBe(12 * MiB);
  for (const at of boot) {
    await until(() => wasAsked(server, at));
    await read(disk, at);
  }
  expect(server.asked()).toBe(boot.length * STEP);
});

test('a reader that skips a long stretch is caught up with', async () => {
  const { server, prefetch } = await setUp();
  const { disk } = await openBytes(server.url(), { prefetch, tempCacheSize: 0, readAround: 0 });
  for (const at of boot.slice(200, 204)) await read(disk, at);
  await until(() => wasAsked(server, boot.at(-1)));
  expect(wasAsked(server, boot[150])).toBe(false);
});

test('with a cache, a profile from a URL is fetched whole without any reader', async () => {
  const { at, server } = await setUp();
  const elsewhere = await faultyHttp(Buffer.from(profileText));
  elsewhere.answer = faults.ignoreRange;
  const options = { remoteCache: at('cache'), prefetch: elsewhere.url('boot') };
  const { counters, close } = await openBytes(server.url(), options);
  await until(() => counters.bytesFetched === boot.length * STEP);
  await close();
  const { disk } = await openBytes(server.url(), { ...options, offline: true });
  for (const offset of boot) await read(disk, offset);
});

test.each([
  ['of another file', profileText.replace(`${bytes.length}`, '4096'), /^$/],
  [
    'past the end',
    `vdmount-profile 1\nfile ${bytes.length} disk.raw\n${bytes.length} 9999999999999999\n`,
    /^$/,
  ],
  ['of a later version', 'vdmount-profile 2\n', /version 2/],
  ['that is no profile', noise(500), /no vdmount profile/],
  ['that is too long', `vdmount-profile 1\nfile 1 a\n${'0 1\n'.repeat(200_000)}`, /more than 200000 lines/],
])('a profile %s does no harm', async (_, text, warning) => {
  const { server, prefetch } = await setUp(text);
  const { disk, said } = await openBytes(server.url(), { prefetch, readAround: 0 });
  await read(disk, MiB);
  expect(server.asked()).toBe(STEP);
  expect(said.join()).toMatch(warning);
});

test("a profile's server that stalls holds nothing up", async () => {
  const [server, silent] = [await faultyHttp(bytes), await faultyHttp(bytes)];
  silent.answer = faults.stall;
  const { disk, close, said } = await openBytes(server.url(), { prefetch: silent.url() });
  await read(disk, 0);
  await close();
  expect(said).toEqual([]);
});

test('mangled profiles give whole numbers or a plain error', () => {
  const next = random(1);
  for (let turn = 0; turn < 500; turn++) {
    const text = [...profileText.slice(0, 120)];
    text[next(text.length)] = ' \n-e.9#\0f'[next(9)];
    let numbers = [];
    try {
      numbers = [...parseProfile(text.join('')).values()].flat();
    } catch (error) {
      expect(error.name).toBe('VdmountError');
    }
    expect(numbers.filter((number) => !Number.isInteger(number) || number < 0)).toEqual([]);
  }
});
