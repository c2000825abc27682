import { expect, test } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { expectBytes, noise, random, readRange } from '../support/data.js';
import { faults, faultyHttp } from '../support/faulty-http.js';
import { until } from '../support/run.js';
import { newSession, openBytes } from './support.js';

const bytes = noise(64 * MiB);
/** On a busy machine even loopback seems far enough to read around. */
const STREAMS_ONLY = { readAround: 0 };

async function stream(disk, start, end, step = 256 * KiB) {
  for (let at = start; at < end; at += step) {
    expectBytes(await readRange(disk, at, step), bytes.subarray(at, at + step));
  }
}

test('a whole read in small steps takes few requests, and no byte twice', async () => {
  const server = await faultyHttp(bytes);
  await stream((await openBytes(server.url(), STREAMS_ONLY)).disk, 0, bytes.length, 64 * KiB);
  expect(server.asked()).toBe(bytes.length);
  expect(server.requests.length).toBeLessThan(1024 / 3);
});

test('several streams are each read ahead', async () => {
  const server = await faultyHttp(bytes);
  const { disk } = await openBytes(server.url(), STREAMS_ONLY);
  const starts = [0, 20 * MiB, 40 * MiB];
  await Promise.all(starts.map((start) => stream(disk, start, start + 4 * MiB)));
  for (const start of starts) {
    await until(() => server.requests.some((request) => request.start === start + 4 * MiB));
  }
  expect(server.asked()).toBeLessThanOrEqual((3 * 4 + 3 * 8) * MiB);
});

test('random reads go out together, and fetch little', async () => {
  const server = await faultyHttp(bytes);
  const { disk } = await openBytes(server.url(), STREAMS_ONLY);
  const held = [];
  server.answer = ({ serve }) => held.push(serve);
  const next = random(1);
  const reader = async () => {
    for (let turn = 0; turn < 20; turn++) {
      const at = next(bytes.length / 4096) * 4096;
      await stream(disk, at, at + 4096, 4096);
    }
  };
  const reading = Promise.all(Array.from({ length: 16 }, reader));
  await until(() => held.length >= 16);
  server.heal();
  for (const serve of held) serve();
  await reading;
  expect(server.asked() / 320).toBeLessThan(17 * KiB);
});

test('readers of one place share a request', async () => {
  const server = await faultyHttp(bytes);
  const { disk } = await openBytes(server.url(), STREAMS_ONLY);
  await Promise.all([1, 2, 3].map(() => stream(disk, MiB, MiB + 512, 512)));
  expect(server.asked()).toBe(16 * KiB);
});

test('a reader does not wait behind reading ahead', async () => {
  const server = await faultyHttp(bytes);
  const { disk } = await openBytes(server.url(), STREAMS_ONLY);
  server.answer = (exchange) =>
    exchange.start >= 16 * MiB && exchange.start < 50 * MiB ? faults.stall() : exchange.serve();
  await stream(disk, 0, 16 * MiB, MiB);
  await stream(disk, 60 * MiB, 61 * MiB, MiB);
  const stalled = server.requests.filter(({ start }) => start >= 16 * MiB && start < 50 * MiB);
  // How many there are follows the measured rate, and so the load on the machine.
  expect(stalled.length).toBeGreaterThan(0);
  expect(stalled.length).toBeLessThanOrEqual(16);
});

test('a read larger than all the memory is right', async () => {
  const server = await faultyHttp(bytes);
  expectBytes(await readRange((await openBytes(server.url(), STREAMS_ONLY)).disk, 7), bytes.subarray(7));
});

test('many files share one bound, and give their memory back on closing', async () => {
  const server = await faultyHttp(bytes);
  const { open, counters } = newSession({ ...STREAMS_ONLY, tempCacheSize: 0 });
  const disks = await Promise.all(Array.from({ length: 40 }, (_, n) => open(server.url(`part${n}`))));
  for (const disk of disks) await stream(disk, 0, MiB, MiB);
  await stream(disks[39], 0, 512, 512);
  expect(counters.bytesFetched).toBe(40 * MiB);
  await stream(disks[0], 0, 512, 512);
  expect(counters.bytesFetched).toBe(40 * MiB + 16 * KiB);
  await Promise.all(disks.slice(20).map((disk) => disk.close()));
  await stream(disks[1], 0, 8 * MiB, 8 * MiB);
  await stream(disks[19], 0, 512, 512);
  expect(counters.bytesFetched).toBe(48 * MiB + 16 * KiB);
});
