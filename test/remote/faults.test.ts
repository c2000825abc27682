import dns from 'node:dns';
import { writeFileSync } from 'node:fs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { expectBytes, expectDisk, noise, random, readRange } from '../support/data.js';
import { faults, faultyHttp } from '../support/faulty-http.js';
import { nbdkit, qemuNbd } from '../support/nbd.js';
import { qemuImg, qemuIo, until } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { freePort } from '../support/server.js';
import { failureOf, newSession, openBytes } from './support.js';

const bytes = noise(4 * MiB + 77);
const expectRange = async (disk, at, length) =>
  expectBytes(await readRange(disk, at, length), bytes.subarray(at, at + length));

describe('over HTTP', () => {
  test('resets and 5xx are retried, at opening too', async () => {
    const server = await faultyHttp(bytes);
    server.next(faults.status(503), faults.reset);
    const { disk, counters } = await openBytes(server.url());
    server.next(faults.reset, faults.status(500), faults.status(429));
    await expectRange(disk, 0, 4096);
    expect(counters.retries).toBe(5);
  });

  test('a half-sent body is resumed where it ended', async () => {
    const server = await faultyHttp(bytes);
    const { disk } = await openBytes(server.url());
    server.next(faults.half);
    await expectRange(disk, 0, 64 * KiB);
    expect(server.requests.slice(1).map(({ start }) => start)).toEqual([0, 32 * KiB]);
  });

  test('a stall before or within the body is retried', async () => {
    const server = await faultyHttp(bytes);
    const { disk } = await openBytes(server.url(), { retryFor: 9 });
    server.next(faults.stall, faults.halfStall);
    await Promise.all([expectRange(disk, 0, 4096), expectRange(disk, MiB, 4096)]);
  });

  test('a slow body is no stall, though it outlasts the time for retries', async () => {
    const server = await faultyHttp(bytes);
    const { disk } = await openBytes(server.url(), { retryFor: 1.5 });
    server.answer = async ({ response, headers, body }) => {
      response.writeHead(206, headers);
      for (let at = 0; at < body.length; at += KiB) {
        await new Promise((resolve) =>
          response.write(body.subarray(at, at + KiB), () => setTimeout(resolve, 160)),
        );
      }
      response.end();
    };
    await expectRange(disk, 0, 16 * KiB);
  });

  test.each([
    ['seconds', { 'retry-after': '1' }],
    ['a date', { date: 'Sat, 01 Jan 2000 00:00:00 GMT', 'retry-after': 'Sat, 01 Jan 2000 00:00:01 GMT' }],
  ])('Retry-After in %s holds back every request', async (_, headers) => {
    const server = await faultyHttp(bytes);
    const { disk, counters } = await openBytes(server.url());
    const times = [];
    server.answer = (exchange) =>
      times.push(performance.now()) === 1 ? faults.status(429, headers)(exchange) : exchange.serve();
    const first = expectRange(disk, 0, 512);
    await until(() => counters.retries);
    await Promise.all([first, expectRange(disk, MiB, 512)]);
    expect(times[1] - times[0]).toBeGreaterThanOrEqual(1000);
  });

  test('a long outage gives EIO, even to queued reads, and then passes', async () => {
    const server = await faultyHttp(bytes);
    const { disk, said } = await openBytes(server.url('a?sig=secret'), { retryFor: 0.3 });
    await expectRange(disk, 0, 512);
    await server.stop();
    const reads = Array.from({ length: 100 }, (_, n) =>
      failureOf(readRange(disk, (200 - 2 * n) * 16 * KiB + 9, 9)),
    );
    for (const { code, message } of await Promise.all(reads)) {
      expect([code, message]).toEqual(['EIO', expect.stringMatching(/gave up after 0.3 s/)]);
    }
    await expectRange(disk, 0, 512);
    await server.start();
    await expectDisk(disk, bytes);
    expect(said.join('\n')).toMatch(/^.*server-down.*\n.*server-back.*$/);
    expect(said.join()).not.toContain('secret');
  });

  test.each([401, 403, 404])('%i fails a read at once, with EIO', async (status) => {
    const server = await faultyHttp(bytes);
    const { disk } = await openBytes(server.url());
    server.next(faults.status(status));
    expect(await failureOf(readRange(disk, 0, 512))).toMatchObject({ code: 'EIO' });
    await expectRange(disk, 0, 512);
  });

  test.each([
    ['a stall', faults.stall],
    ['a pause', faults.status(503, { 'retry-after': '500' })],
  ])('closing ends %s', async (_, fault) => {
    const server = await faultyHttp(noise(40 * MiB));
    const { disk, close, open } = await openBytes(server.url(), { retryFor: 3600 });
    server.answer = fault;
    const waits = [failureOf(readRange(disk)), failureOf(open(server.url('other')))];
    await until(() => server.requests.length > 5);
    await close();
    for (const { message } of await Promise.all(waits)) expect(message).toMatch(/being closed/);
  });

  test('a file that is opened again is held to its first version', async () => {
    const server = await faultyHttp(bytes);
    const { open } = newSession();
    await (await open(server.url())).close();
    const again = await open(server.url());
    await expectRange(again, 0, 512);
    await again.close();
    server.validators = { etag: '"two"' };
    await expect(readRange(await open(server.url()), 0, 512)).rejects.toThrow(/changed on the server/);
  });

  const date = 'Sat, 01 Jan 2000 00:00:00 GMT';
  const later = 'Sat, 01 Jan 2000 00:00:05 GMT';
  test.each([
    ['another weak tag', { etag: 'W/"a"' }, { etag: 'W/"b"' }, false],
    ['another new date', { date, 'last-modified': date }, { date: later, 'last-modified': later }, false],
    ['no tag any more', { etag: 'W/"a"' }, {}, false],
    ['the same weak tag', { etag: 'W/"a"' }, { etag: 'W/"a"' }, true],
    ['a tag that has become strong', { etag: 'W/"a"' }, { etag: '"a"' }, true],
    ['a date that has aged', { date, 'last-modified': date }, { date: later, 'last-modified': date }, true],
  ])('a file with no version that is opened again with %s', async (_, before, after, same) => {
    const server = await faultyHttp(bytes);
    server.validators = before;
    const { open, disk } = await openBytes(server.url());
    expect(disk.version).toBeUndefined();
    await disk.close();
    server.validators = after;
    const reading = expectRange(await open(server.url()), 0, 512);
    await (same ? reading : expect(reading).rejects.toThrow(/changed on the server/));
  });

  test('a file that is opened again is not changed by a turn to another mirror', async () => {
    const [front, first, second] = await Promise.all([bytes, bytes, noise(bytes.length, 2)].map(faultyHttp));
    second.validators = { etag: '"two"' };
    front.next(...[first, second, first].map((mirror) => faults.status(302, { location: mirror.url() })));
    const { open, disk } = await openBytes(front.url());
    await disk.close();
    await expectRange(await open(front.url()), 0, 512);
    expect(second.requests).toHaveLength(1);
  });

  const large = noise(30 * MiB + 5, 9);
  test.each([1, 2, 3, 4])('seeded reads under faults match the array (seed %i)', async (seed) => {
    const server = await faultyHttp(large);
    const chance = random(-seed);
    const ways = [faults.reset, faults.half, faults.short, faults.status(502), faults.delay(5)];
    server.answer = (exchange) => (ways[chance(25)] ?? (({ serve }) => serve()))(exchange);
    const cache = seed % 2 ? {} : { remoteCache: scratch()(), remoteCacheSize: 8 * MiB };
    const { open } = newSession(cache);
    const disks = [await open(server.url('a')), await open(server.url('b'))];
    const reader = async (_, index) => {
      const next = random(`${seed}/${index}`);
      for (let turn = 0, at = 0; turn < 50; turn++) {
        if (at === large.length || next(6) === 0 || turn === 0) at = next(large.length);
        const length = Math.min(large.length - at, 1 + next([600, 70_000, 1_500_000][next(3)]));
        expectBytes(await readRange(disks[index % 2], at, length), large.subarray(at, (at += length)));
      }
    };
    await Promise.all(Array.from({ length: 6 }, reader));
  });
});

describe('over NBD', () => {
  test('a restart is waited for, and a new size is final', async () => {
    const at = scratch();
    writeFileSync(at('disk'), bytes);
    const first = await nbdkit(['-r', 'file', at('disk')]);
    const { disk, counters } = await openBytes(first.url);
    await first.stop('SIGKILL');
    const reading = expectRange(disk, MiB, 4096);
    await until(() => counters.retries);
    const second = await nbdkit(['-r', 'file', at('disk')], first.port);
    await reading;
    await second.stop('SIGKILL');
    await nbdkit(['-r', 'memory', '8M'], first.port);
    await expect(readRange(disk, 3 * MiB, 512)).rejects.toThrow(/changed/);
    await expect(readRange(disk, MiB, 512)).rejects.toThrow(/changed/);
  });

  test('a server that comes back with another disk of the same size is not read', async () => {
    const first = await nbdkit(['-r', 'random', '8M', 'seed=1']);
    const { disk } = await openBytes(first.url);
    await readRange(disk, 0, 512);
    await first.stop('SIGKILL');
    await nbdkit(['-r', 'random', '8M', 'seed=2'], first.port);
    await expect(readRange(disk, 3 * MiB, 512)).rejects.toThrow(/changed.*content differs/);
  });

  test('an unreachable server fails the opening with no retry', async () => {
    const { open, counters } = newSession();
    await expect(open(`nbd+unix:///?socket=${scratch()('none')}`)).rejects.toThrow(/none/);
    expect(counters.retries).toBe(0);
  });

  test('so does a name that is not known', async () => {
    const port = await freePort();
    const unknown = Object.assign(new Error('not found'), { code: 'ENOTFOUND' });
    const lookup = vi.spyOn(dns, 'lookup').mockImplementation((_, __, done) => setImmediate(done, unknown));
    onTestFinished(() => lookup.mockRestore());
    const { open, counters } = newSession();
    await expect(open(`nbd://localhost:${port}`)).rejects.toThrow('its name is not known');
    expect(counters.retries).toBe(0);
  });

  test('a bad sector fails only the reads that touch it', async () => {
    const at = scratch();
    writeFileSync(at('disk'), bytes);
    writeFileSync(at('map'), `0x0 +\n0x0 0x41000 +\n0x41000 0x200 -\n0x41200 0x400000 +\n`);
    const { url } = await nbdkit([
      '-r',
      '--filter=ddrescue',
      'file',
      at('disk'),
      `ddrescue-mapfile=${at('map')}`,
    ]);
    const { disk } = await openBytes(url, { retryFor: 0.05 });
    for (let offset = 0x30000; offset < 0x50000; offset += 0x1000) {
      if (offset === 0x41000)
        await expect(readRange(disk, offset, 0x1000)).rejects.toMatchObject({ code: 'EIO' });
      else await expectRange(disk, offset, 0x1000);
    }
  });

  test("extents are the server's", async () => {
    const at = scratch();
    await qemuImg('create', '-f', 'qcow2', at('disk'), '4M');
    await qemuIo(at('disk'), 'qcow2', 'write -P 7 1M 64k');
    await qemuNbd(at('socket'), ['-r', '-f', 'qcow2', at('disk')]);
    const { disk } = await openBytes(`nbd+unix:///?socket=${at('socket')}`);
    const data = [];
    for await (const { kind, offset, length } of disk.extents(0, disk.size)) {
      if (kind === 'data') data.push([offset, length]);
    }
    expect(data).toEqual([[MiB, 64 * KiB]]);
    await expectDisk(disk, Buffer.alloc(4 * MiB).fill(7, MiB, MiB + 64 * KiB));
  });
});
