import {
  chmodSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { basename, join } from 'node:path';
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { expectBytes, noise, random, readRange } from '../support/data.js';
import { faults, faultyHttp } from '../support/faulty-http.js';
import { nbdkit } from '../support/nbd.js';
import { scratch } from '../support/scratch.js';
import { openBytes } from './support.js';

const bytes = noise(9 * MiB + 123);

const pathsIn = (folder) => readdirSync(folder, { recursive: true }).map((name) => join(folder, name));
const filesIn = (folder) => pathsIn(folder).filter((path) => statSync(path).isFile());
const chunksIn = (folder) => filesIn(folder).filter((path) => /\.\d+$/.test(path));

/** One mount's life: reads a range in steps, checks it, and tells what happened. */
async function visit(url, options, expected = bytes, start = 0, end = expected.length) {
  const { disk, close, counters, said } = await openBytes(url, options);
  for (let at = start; at < end; at += 256 * KiB) {
    const length = Math.min(256 * KiB, end - at);
    expectBytes(await readRange(disk, at, length), expected.subarray(at, at + length));
  }
  await close();
  return { ...counters, said };
}

const setUp = async () => ({ server: await faultyHttp(bytes), options: { remoteCache: scratch()('cache') } });

test('a second mount fetches nothing, even by reading ahead, and --offline needs no server', async () => {
  const { server, options } = await setUp();
  await visit(server.url(), options, bytes, 0, MiB);
  const second = await visit(server.url(), options, bytes, 0, MiB);
  expect(second.bytesFetched).toBe(0);
  expect(second.cacheHits).toBeGreaterThan(0);
  await server.stop();
  const offline = { ...options, offline: true };
  await visit(server.url(), offline, bytes, 0, MiB);
  await expect(visit(server.url(), offline)).rejects.toThrow(/this part is not in the cache/);
  await expect(visit(server.url('other'), offline)).rejects.toThrow(/not in the cache/);
  await expect(visit(server.url(), { offline: true })).rejects.toThrow(/needs --remote-cache/);
});

test('a new version is fetched anew, and is what --offline then serves', async () => {
  const { server, options } = await setUp();
  await visit(server.url(), options);
  Object.assign(server, { bytes: noise(bytes.length, 2), validators: { etag: '"two"' } });
  await visit(server.url(), options, server.bytes);
  await visit(server.url(), { ...options, offline: true }, server.bytes);
});

test('a new signature finds the cache, another query does not, and no secret is stored', async () => {
  const { server, options } = await setUp();
  const url = (id, n) => server.url(`get?id=${id}&X-Amz-Date=${n}&X-Amz-Signature=secret${n}`);
  await visit(url('secret-a', 1), options);
  expect((await visit(url('secret-a', 2), options)).bytesFetched).toBe(0);
  server.bytes = noise(bytes.length, 2);
  await visit(url('secret-b', 2), options, server.bytes);
  for (const path of pathsIn(options.remoteCache)) {
    expect(statSync(path).mode & 0o077).toBe(0);
    expect(path).not.toContain('secret');
  }
  for (const path of filesIn(options.remoteCache)) expect(readFileSync(path).includes('secret')).toBe(false);
});

test('a redirect to another file with the same tag is another version', async () => {
  const { server, options } = await setUp();
  for (const seed of [1, 2]) {
    server.bytes = noise(MiB, seed);
    server.next(faults.status(302, { location: `/release-${seed}` }));
    await visit(server.url('latest'), options, server.bytes);
  }
});

const HASH = `"${'5d41402a'.repeat(4)}"`;

test.each([
  ['a token in its query', '"one"', (n) => `/disk?jwt=${n}`, {}],
  ['a token in its path, and a hash for an ETag', HASH, (n) => `/${n}/disk`, {}],
  ['a token in its path, on the word of the user', '"one"', (n) => `/${n}/disk`, { assumeUnchanged: true }],
])('a redirect with %s finds the cache, unless the content differs', async (_, etag, target, more) => {
  const { server, options } = await setUp();
  server.validators = { etag };
  const fetched = [];
  for (const [n, seed] of [1, 1, 2, 1].entries()) {
    server.bytes = noise(MiB, seed);
    server.next(faults.status(302, { location: target(n) }));
    fetched.push((await visit(server.url(), { ...options, ...more }, server.bytes)).bytesFetched);
  }
  expect(fetched).toEqual([MiB, 0, MiB, 0]);
});

test('two releases that share ETag and samples are told apart by their paths', async () => {
  const { server, options } = await setUp();
  for (const release of [1, 2]) {
    server.bytes = noise(MiB).fill(release, 50_000, 50_001);
    server.next(faults.status(302, { location: `/${release}/disk` }));
    await visit(server.url(), options, server.bytes);
  }
});

test('a server without ranges is downloaded once, though the transfer breaks', async () => {
  const { server, options } = await setUp();
  const cut = ({ response, validators }) =>
    response
      .writeHead(200, { ...validators, 'content-length': bytes.length })
      .write(bytes.subarray(0, 5 * MiB + 7), () => response.destroy());
  const answers = [faults.ignoreRange, faults.ignoreRange, faults.ignoreRange, cut];
  server.answer = (exchange) => (answers.shift() ?? faults.ignoreRange)(exchange);
  await expect(visit(server.url(), options)).rejects.toThrow(/ignores Range.*pass --download$/);
  const downloading = { ...options, download: true };
  await expect(visit(server.url(), { ...downloading, remoteCacheSize: bytes.length })).rejects.toThrow(
    /Pass --remote-cache-size 1G/,
  );
  const { said, ...counters } = await visit(server.url(), downloading);
  expect(counters).toMatchObject({ bytesFetched: bytes.length, retries: 1 });
  expect(said[0]).toContain(`"title":"Downloading","done":0,"total":${bytes.length}`);
  expect((await visit(server.url(), downloading)).bytesFetched).toBe(0);
  rmSync(chunksIn(options.remoteCache)[0]);
  expect((await visit(server.url(), downloading)).bytesFetched).toBe(bytes.length);
});

test.each([
  ['no validator', {}],
  [
    'a date that is still the present',
    { 'last-modified': 'Sat, 01 Jan 2000 00:00:00 GMT', date: 'Sat, 01 Jan 2000 00:00:00 GMT' },
  ],
])('with %s, nothing is trusted by a later mount', async (_, validators) => {
  const { server, options } = await setUp();
  for (const seed of [1, 2]) {
    Object.assign(server, { bytes: noise(MiB, seed), validators });
    expect((await visit(server.url(), options, server.bytes)).said.join()).toContain('--assume-unchanged');
  }
});

test('NBD is reused only on the word of the user', async () => {
  const at = scratch();
  writeFileSync(at('disk'), noise(bytes.length, 2));
  const { url, stop } = await nbdkit(['-r', 'file', at('disk')]);
  const options = { remoteCache: at('cache') };
  await visit(url, options, noise(bytes.length, 2));
  writeFileSync(at('disk'), bytes);
  await visit(url, options);
  await visit(url, { ...options, assumeUnchanged: true });
  expect((await visit(url, { ...options, assumeUnchanged: true })).bytesFetched).toBe(0);
  await stop();
  await visit(url, { ...options, offline: true });
});

test('damage of any kind costs only a fetch, and is mended', async () => {
  const { server, options } = await setUp();
  await visit(server.url(), options);
  const next = random(1);
  const harms = [
    (content) => content.fill(content[9000] ^ 1, 9000, 9001),
    (content) => content.fill(0, 0, 512),
    (content) => content.fill(0, 4096),
    (content) => content.subarray(0, next(content.length)),
    (content) => noise(content.length, 5),
    (_, others) => others.at(-1),
  ];
  for (const harm of harms) {
    const chunks = chunksIn(options.remoteCache).sort();
    writeFileSync(chunks[0], harm(readFileSync(chunks[0]), [readFileSync(chunks[1])]));
    const { bytesFetched } = await visit(server.url(), options);
    expect(bytesFetched).toBeGreaterThan(0);
    expect(bytesFetched).toBeLessThanOrEqual(4 * MiB);
  }
  await visit(server.url(), { ...options, offline: true });
  const latest = filesIn(options.remoteCache).find((path) => basename(path) === 'latest');
  writeFileSync(latest, readFileSync(latest).fill(1, 17, 18));
  await expect(visit(server.url(), { ...options, offline: true })).rejects.toThrow(/not in the cache/);
});

test('a cache that cannot be written, or trusted, costs a warning', async () => {
  const { server, options } = await setUp();
  const at = scratch();
  await visit(server.url(), options);
  writeFileSync(at('file'), 'keep');
  for (const path of chunksIn(options.remoteCache)) {
    rmSync(path);
    symlinkSync(at('file'), path);
  }
  expect((await visit(server.url(), options)).said).toEqual([
    expect.stringMatching(/cannot write to the cache/),
  ]);
  expect((await visit(server.url(), { remoteCache: at('file') })).said.join()).toMatch(
    /cannot use the cache/,
  );
  expect(readFileSync(at('file'), 'utf8')).toBe('keep');
  mkdirSync(at('v1'));
  chmodSync(at('v1'), 0o777);
  expect((await visit(server.url(), { remoteCache: at() })).said.join()).toMatch(/another user may write/);
});

test('a cache that is deleted in use fills again', async () => {
  const { server, options } = await setUp();
  const { disk, close } = await openBytes(server.url(), options);
  rmSync(options.remoteCache, { recursive: true });
  await readRange(disk);
  await close();
  await visit(server.url(), { ...options, offline: true });
});

test('the least recently used goes first', async () => {
  const { server, options } = await setUp();
  server.bytes = noise(MiB);
  const fetched = async (name) =>
    (await visit(server.url(name), { ...options, remoteCacheSize: 4 * MiB }, server.bytes)).bytesFetched /
    MiB;
  const results = [];
  for (const name of 'abcadacb') results.push(await fetched(name));
  expect(results).toEqual([1, 1, 1, 0, 1, 0, 0, 1]);
});

test('mounts that share a small cache read right and keep it small', async () => {
  const { server, options } = await setUp();
  const small = { ...options, remoteCacheSize: 6 * MiB };
  await Promise.all(Array.from({ length: 8 }, (_, n) => visit(server.url(`disk${n % 3}`), small)));
  const used = chunksIn(options.remoteCache).reduce((sum, path) => sum + statSync(path).blocks * 512, 0);
  expect(used).toBeLessThanOrEqual(6 * MiB);
});
