// vdmount cache: images by name, pins and drops.
import * as fs from 'node:fs';
import { expect, test } from 'vitest';
import { dropImage, listCache, pinImage, unpinImage } from '../../src/commands/cache.js';
import { fetchImage } from '../../src/commands/fetch.js';
import { openImage } from '../../src/index.js';
import { pack } from '../compression/packers.js';
import { expectDisk, expectImage, noise } from '../support/data.js';
import { faultyHttp } from '../support/faulty-http.js';
import { qemuImg, run, vdmount, vdmountOk } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { newSession } from './support.js';

const MiB = 2 ** 20;
const BYTES = noise(2 * MiB);

async function setUp(files = {}) {
  const at = scratch();
  const server = await faultyHttp(
    (path) => files[path.slice(1).split('?')[0]] ?? (/\.raw/.test(path) && BYTES),
  );
  const folders = { remoteCache: at('cache'), unpackCache: at('cache') };
  const names = async () => (await listCache(folders)).map(({ name }) => name).sort();
  return {
    at,
    server,
    folders,
    names,
    flags: ['--remote-cache', at('cache'), '--unpack-cache', at('cache')],
  };
}

test('the command lists, pins and drops by a name that holds no secret', async () => {
  const { at, server, flags } = await setUp({ 'a.zst': pack('zstd -1', BYTES) });
  const [name, signed] = [
    expect.stringMatching(/\/a\.zst#[0-9a-f]{8}$/),
    server.url('a.zst?id=7&token=SECRET'),
  ];
  await vdmountOk('fetch', '--pin', ...flags, signed.replace('//', '//me:SECRET@'));
  const listed = JSON.parse(await vdmountOk('cache', '--json', ...flags));
  expect(listed.map(({ cache }) => cache).sort()).toEqual(['remote', 'unpack']);
  for (const image of listed) {
    expect(image).toMatchObject({ name, complete: true, pinned: true, inUse: false });
    expect(image.room).toBeGreaterThan(2 * MiB);
    expect(Date.now() - Date.parse(image.lastUsed)).toBeLessThan(600_000);
  }
  await expect(run('grep', ['-r', 'SECRET', at('cache')])).rejects.toThrow('exited 1');
  expect(await vdmountOk('cache', ...flags)).toMatch(
    /remote +2.* MiB +100% of 2 MiB .* pinned +http:.*zst#\w+\n/,
  );
  await vdmountOk('cache', 'unpin', listed[0].name, ...flags);
  const dropped = await vdmount(['cache', 'drop', 'absent', signed, ...flags]);
  expect(dropped).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('absent: it is not in the cache'),
  });
  expect(await run('find', [at('cache'), '-type', 'f', '!', '-name', 'tally'])).toBe('');
});

test('a pinned image and its parent outlast any limit, and what they leave no room for is told so', async () => {
  const files = {};
  const { at, server, folders, names } = await setUp(files);
  await qemuImg('create', '-f', 'qcow2', '-u', '-b', 'base.raw', '-F', 'raw', at('top'), '2M');
  files['top.qcow2'] = fs.readFileSync(at('top'));
  const top = server.url('top.qcow2');
  await fetchImage(top, folders);
  await fetchImage(server.url('other.raw'), folders);
  await pinImage(folders, top);

  const small = { ...folders, remoteCacheSize: 2 * MiB };
  async function crowd(name) {
    const { open, said, close } = newSession(small);
    await expectDisk(await open(server.url(name)), BYTES);
    await close();
    return said.join();
  }
  expect(await crowd('new.raw')).toMatch(
    /pinned images take 2.* MiB of the cache's 2 MiB, which leaves no room/,
  );
  expect(await names()).not.toContain(server.url('other.raw'));
  await expect(fetchImage(server.url('b.raw'), { ...folders, remoteCacheSize: 4 * MiB })).rejects.toThrow(
    /would not stay in the cache beside the 2.* MiB of pinned images/,
  );
  await expectImage(top, BYTES, { ...folders, offline: true });
  await expect(dropImage(folders, server.url('base.raw'))).rejects.toThrow('a part of');

  await unpinImage(folders, top);
  await crowd('newer.raw');
  expect((await listCache(folders)).find(({ name }) => name === top)?.complete).not.toBe(true);
});

test('a drop spares what is in use, and what another image shares', async () => {
  const files = {};
  const { at, server, folders, names } = await setUp(files);
  await qemuImg('create', '-f', 'qcow2', '-u', '-b', 'base.raw', '-F', 'raw', at('top'), '2M');
  files['a.qcow2'] = files['b.qcow2'] = fs.readFileSync(at('top'));
  const [a, b] = [server.url('a.qcow2'), server.url('b.qcow2')];
  for (const url of [a, b]) await fetchImage(url, folders);
  const image = await openImage(b, { ...folders, offline: true });
  expect(await listCache(folders, [b])).toMatchObject([{ inUse: true }]);
  await expect(dropImage(folders, b)).rejects.toThrow('is using it');
  await dropImage(folders, a);
  await expectDisk(image, BYTES);
  await image.close();
  expect(await names()).toEqual([b]);
  await dropImage(folders, b);
  expect(await names()).toEqual([]);
});

test('a pinned unpacked file is not evicted, and the name of an evicted one goes with it', async () => {
  const { at, folders, names } = await setUp();
  const [a, b, c] = ['a', 'b', 'c'].map((name) => at(`${name}.zst`));
  for (const path of [a, b, c]) fs.writeFileSync(path, pack('zstd -1', BYTES));
  const warned = [];
  const log = { debug() {}, info() {}, error() {}, warn: (_, message) => warned.push(message) };
  const small = { ...folders, unpackCacheSize: MiB, log };
  await expectImage(a, BYTES, small);
  await pinImage(folders, a);
  for (const path of [b, c]) await expectImage(path, BYTES, small);
  expect(await names()).toEqual([a, c]);
  expect(warned.join()).toContain('raise --unpack-cache-size');
  await expect(run('grep', ['-r', b, at('cache')])).rejects.toThrow('exited 1');
});

test('what a release cached is listed by its hash, and found by its URL', async () => {
  const { at, server, folders, names } = await setUp();
  await fetchImage(server.url(), folders);
  fs.rmSync(at('cache/names-v1'), { recursive: true });
  fs.mkdirSync(at('cache/unpacked-v1'), { mode: 0o700 });
  fs.writeFileSync(at('cache/unpacked-v1', 'f'.repeat(32)), BYTES);
  expect(await names()).toEqual([expect.stringMatching(/^[0-9a-f]{32}$/), 'f'.repeat(32)]);
  await pinImage(folders, server.url());
  await dropImage(folders, 'f'.repeat(32));
  expect(await listCache(folders)).toMatchObject([{ name: server.url(), pinned: true, complete: true }]);
});
