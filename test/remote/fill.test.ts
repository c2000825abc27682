import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { fetchImage } from '../../src/commands/fetch.js';
import { fillBehindReaders, localShare } from '../../src/sources/remote/fill.js';
import { expectBytes, noise, readRange } from '../support/data.js';
import { acquire } from '../support/ewf.js';
import { faults, faultyHttp } from '../support/faulty-http.js';
import { mount } from '../support/mount.js';
import { nbdkit } from '../support/nbd.js';
import { nginx } from '../support/nginx.js';
import { qemuImg, qemuIo, run, until, vdmount, vdmountOk } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { openBytes } from './support.js';

const bytes = noise(13 * MiB + 512);
const chunksOf = (at) => readdirSync(at('cache'), { recursive: true }).filter((name) => /\.\d+$/.test(name));

test('fetch brings an image with its parent and segments, and --offline then mounts it', async () => {
  const at = scratch();
  mkdirSync(at('www'));
  const model = Buffer.from(bytes.subarray(0, 3 * MiB));
  await acquire((...name) => at('www', ...name), 'base', model, '-S', '1MiB');
  await qemuImg('create', '-f', 'qcow2', at('www/top.qcow2'), model.length);
  await qemuIo(at('www/top.qcow2'), 'qcow2', 'write -P 7 1M 64k');
  await vdmountOk('rebase', '-u', '-b', 'base.E01', at('www/top.qcow2'));
  model.fill(7, MiB, MiB + 64 * KiB);
  const server = await nginx(at('www'));
  const args = ['--remote-cache', at('cache'), server.url('top.qcow2')];
  expect(await vdmountOk('fetch', ...args)).toMatch(/^All 3\.\d+ MiB are in the cache/);
  await server.stop();
  expectBytes(await readFile((await mount(['--offline', ...args], at('mnt'))).path('top.dd')), model);
});

test('fetch resumes after a failure, and mends a damaged block', async () => {
  const [at, server] = [scratch(), await faultyHttp(bytes)];
  const options = { remoteCache: at('cache'), retryFor: 0 };
  server.answer = (exchange) =>
    exchange.start === 9 * MiB ? faults.status(404)(exchange) : exchange.serve();
  await expect(fetchImage(server.url(), options)).rejects.toThrow(/disk\.raw.*404/);
  server.heal();
  const steps = [];
  const again = await fetchImage(server.url(), { ...options, progress: (...step) => steps.push(step) });
  expect(again.fetched).toBeLessThanOrEqual(6 * MiB);
  expect(steps.at(-1)).toEqual([bytes.length, bytes.length]);

  const chunk = at(
    'cache',
    chunksOf(at).find((name) => name.endsWith('.1')),
  );
  writeFileSync(chunk, readFileSync(chunk).fill(0, 2 * MiB, 2 * MiB + 9));
  expect((await fetchImage(server.url(), options)).fetched).toBe(16 * KiB);
  expectBytes(await readRange((await openBytes(server.url(), { ...options, offline: true })).disk), bytes);
});

test("an NBD export's holes are not transferred, take no room, and read offline", async () => {
  const at = scratch();
  const { url } = await nbdkit(['data', `@${20 * MiB} 1 2 3`, 'size=48M']);
  const options = { remoteCache: at('cache'), assumeUnchanged: true };
  expect((await fetchImage(url, options)).fetched).toBeLessThan(MiB);
  expect(parseInt(await run('du', ['-sk', at('cache')]))).toBeLessThan(6 * 1024);
  const model = Buffer.alloc(48 * MiB);
  model.set([1, 2, 3], 20 * MiB);
  expectBytes(await readRange((await openBytes(url, { ...options, offline: true })).disk), model);
});

test('fetch fails with its cause if the image cannot be kept', async () => {
  const [at, server] = [scratch(), await faultyHttp(bytes)];
  const fetching = (options, name = server.url()) =>
    fetchImage(name, { remoteCache: at('cache'), ...options });
  await expect(fetching({ remoteCache: undefined })).rejects.toThrow('--remote-cache DIR');
  await expect(fetching({ remoteCacheSize: 8 * MiB })).rejects.toThrow('Pass --remote-cache-size 1G');
  writeFileSync(at('local.raw'), bytes.subarray(0, 512));
  await expect(fetching({}, at('local.raw'))).rejects.toThrow('no part of this image is on a server');
  await run('mount', ['-t', 'tmpfs', '-o', 'size=2m,mode=700', 'small', at('cache')]);
  await expect(fetching({})).rejects.toThrow(/cannot write to the cache.*no space/i);
});

test('filling leaves the server to a reader who waits', async () => {
  const [at, server] = [scratch(), await faultyHttp(bytes)];
  const { session, disk } = await openBytes(server.url(), { remoteCache: at('cache') });
  const held = [];
  server.answer = ({ serve }) => held.push(serve);
  const reading = readRange(disk, 5 * MiB, 512);
  await until(() => held.length === 1);
  await fillBehindReaders(session);
  await new Promise((resolve) => setTimeout(resolve, 700));
  expect(server.asked()).toBe(16 * KiB);
  server.heal();
  for (const serve of held) serve();
  await reading;
  await until(async () => (await localShare(session)).bytes === bytes.length);
  expect(server.asked()).toBe(bytes.length);
});

test('--fill fetches everything behind a mount, and status shows it', async () => {
  const [at, server] = [scratch(), await faultyHttp(bytes)];
  expect((await vdmount(['--fill', server.url(), at()])).stderr).toContain('--fill needs --remote-cache');
  await mount(['--fill', '--remote-cache', at('cache'), server.url()], at('mnt'));
  const local = async () => JSON.parse(await vdmountOk('status', '--json', at('mnt'))).local;
  await until(async () => (await local())?.bytes === bytes.length);
  expect(await vdmountOk('status', at('mnt'))).toMatch(/local +13 MiB of 13 MiB \(100%\)/);
});

test('a mount fetches in the order of the last start, which outlives the blocks and an idle mount', async () => {
  const [at, server] = [scratch(), await faultyHttp(bytes)];
  const places = [9, 2, 7, 4, 11, 0].map((n) => n * MiB);
  async function start(reads, isMount = true) {
    server.requests.length = 0;
    const opened = await openBytes(server.url(), { remoteCache: at('cache'), isMount, readAround: 0 });
    for (const offset of reads) await readRange(opened.disk, offset, 32 * KiB);
    return opened;
  }
  await (await start(places)).close();
  await (await start([5 * MiB])).close();
  await (
    await start(
      [1, 3, 5, 6, 8].map((n) => n * MiB),
      false,
    )
  ).close();
  for (const name of chunksOf(at)) rmSync(at('cache', name));
  await start([]);
  await until(() => server.asked() === places.length * 32 * KiB);
  expect(
    server.requests
      .slice(1)
      .map(({ start }) => start)
      .sort(),
  ).toEqual(places.toSorted());
});

test('a temporary file that is full, or cannot be made, costs only speed and leaves nothing', async () => {
  const [at, server] = [scratch(), await faultyHttp(noise(40 * MiB))];
  mkdirSync(at('small'));
  await run('mount', ['-t', 'tmpfs', '-o', 'size=4m', 'small', at('small')]);
  for (const folder of ['small', 'absent']) {
    const mounted = await mount([server.url()], at('mnt'), { env: { TMPDIR: at(folder) } });
    if (folder === 'small')
      await run('sh', ['-c', `cat /dev/zero >${at('small/filler')} 2>/dev/null || true`]);
    for (let pass = 0; pass < 2; pass++) {
      await run('dd', [`if=${mounted.path('disk.dd')}`, `of=${at('copy')}`, 'bs=1M', 'iflag=direct']);
      expectBytes(readFileSync(at('copy')), server.bytes);
    }
    expect(readdirSync(at('small'))).toEqual(['filler']);
    await mounted.unmount();
  }
});
