// What a pass over a compressed file keeps, and what stops one.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { gzipSync } from 'node:zlib';
import { expect, onTestFinished, test, vi } from 'vitest';
import { zeros } from '../../src/disk/compose.js';
import { silentLog } from '../../src/base/report.js';
import { GiB, KiB, MiB } from '../../src/base/units.js';
import { openImage } from '../../src/index.js';
import { runPass } from '../../src/cache/unpack/pass.js';
import { put } from '../support/containers.js';
import { expectBytes, expectImage, noise, readRange } from '../support/data.js';
import { faultyHttp } from '../support/faulty-http.js';
import { CLI, until } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { flipped, pack, quickDisk } from './packers.js';

const BYTES = Buffer.concat([noise(2 * MiB), Buffer.alloc(6 * MiB), noise(MiB + 5, 2)]);
const PACKED = { gz: gzipSync(BYTES, { level: 1 }), zst: pack('zstd -1', BYTES) };

function cacheIn(at) {
  const said = [];
  const note = (fields, message) => said.push({ ...fields, message });
  const folder = at('cache/unpacked-v1');
  return {
    options: { unpackCache: at('cache'), log: { ...silentLog, debug: note, info: note, warn: note } },
    files: () => (fs.existsSync(folder) ? fs.readdirSync(folder).map((name) => `${folder}/${name}`) : []),
    passes: () => said.filter(({ message }) => /(indexing|unpacking) has ended/.test(message)).length,
    text: () => said.map(({ message }) => message).join('\n'),
  };
}

test.each([
  ['gz', 200 * KiB, /indexing, 0%/],
  ['zst', 3.2 * MiB, /unpacked once into .*cache.*That needs .* is free/],
])('the pass over a .%s is kept until the file changes', async (suffix, room, notice) => {
  const at = scratch();
  const [path, cache] = [put(at('d'), PACKED[suffix]), cacheIn(at)];
  for (let time = 0; time < 2; time++) await expectImage(path, BYTES, cache.options);
  expect([cache.passes(), cache.text()]).toEqual([1, expect.stringMatching(notice)]);
  const { blocks, mode } = fs.statSync(cache.files()[0]);
  expect([blocks * 512 < room, mode & 0o777]).toEqual([true, 0o600]);

  const { atime, mtime } = fs.statSync(path);
  put(path, flipped(PACKED[suffix], MiB));
  fs.utimesSync(path, atime, mtime);
  await expect(openImage(path, cache.options)).rejects.toThrow(/does not unpack past .*checksum is wrong/);
  expect(cache.files()).toHaveLength(1);
});

test.each(['gz', 'zst'])(
  'damage to what is kept of a .%s is found, and mended by the next opening',
  async (suffix) => {
    const at = scratch();
    const bytes = quickDisk(4 * MiB);
    const [path, cache] = [put(at('d'), pack(suffix === 'gz' ? 'gzip -1' : 'zstd -1', bytes)), cacheIn(at)];
    await expectImage(path, bytes, cache.options);
    const [kept] = cache.files();
    put(kept, flipped(fs.readFileSync(kept), -60));
    await expectImage(path, bytes, cache.options);
    put(kept, fs.readFileSync(kept).fill(0x55, 100, 1000));
    await expect(expectImage(path, bytes, cache.options)).rejects.toThrow(
      'what the cache holds of it, has changed',
    );
    await expectImage(path, bytes, cache.options);
    expect(cache.passes()).toBe(3);
  },
);

test("a server's file is known by its ETag, and without one nothing is kept", async () => {
  const [server, cache] = [await faultyHttp(PACKED.zst), cacheIn(scratch())];
  const visit = async () => (await openImage(server.url('d.zst'), cache.options)).close();
  for (const [validators, passes, files] of [
    [{ etag: '"one"' }, 1, 1],
    [{ etag: '"one"' }, 1, 1],
    [{ etag: '"two"' }, 2, 2],
    [{}, 3, 2],
    [{}, 4, 2],
  ]) {
    server.validators = validators;
    await visit();
    expect([cache.passes(), cache.files().length]).toEqual([passes, files]);
  }
  cache.options.assumeUnchanged = true;
  await visit().then(visit);
  expect(cache.passes()).toBe(5);
});

test('a process that is killed in its pass hands over to one that waits, and leaves nothing', async () => {
  const [at, server] = [scratch(), await faultyHttp(pack('zstd -1', noise(12 * MiB)))];
  const cache = cacheIn(at);
  server.answer = ({ start, end, serve }) => (start <= 6 * MiB && end > 6 * MiB) || serve();
  const first = spawn(process.execPath, [CLI, 'info', '--unpack-cache', at('cache'), server.url('d.zst')]);
  onTestFinished(() => void first.kill('SIGKILL'));
  await until(() => cache.files().some((path) => fs.statSync(path).size > 0), 'the first pass');
  const others = [1, 2].map(() => expectImage(server.url('d.zst'), noise(12 * MiB), cache.options));
  await until(() => cache.text().includes('waiting for another process'), 'the wait');
  first.kill('SIGKILL');
  await once(first, 'close');
  server.heal();
  await Promise.all(others);
  expect([cache.passes(), cache.files()]).toEqual([1, [expect.stringMatching(/\/[0-9a-f]{32}\.v2$/)]]);
});

test.each(['gz', 'zst'])('an interrupted pass over a .%s leaves nothing', async (suffix) => {
  const [at, stop] = [scratch(), new AbortController()];
  const cache = cacheIn(at);
  const log = { ...silentLog, debug: ({ pass }) => pass && stop.abort(new Error('enough')) };
  const opening = openImage(put(at('d'), PACKED[suffix]), { ...cache.options, log, signal: stop.signal });
  await expect(opening).rejects.toThrow('enough');
  expect(cache.files()).toEqual([]);
});

test('past its size, the cache drops what was used longest ago and is not open', async () => {
  const at = scratch();
  const cache = cacheIn(at);
  const open = (name) => openImage(at(name), { ...cache.options, unpackCacheSize: 10 * MiB });
  for (const name of 'abcd') put(at(name), PACKED.zst);
  const held = await open('a');
  for (const name of 'bcbd') await (await open(name)).close();
  expect([cache.passes(), cache.files().length]).toEqual([4, 3]);
  for (const name of 'abd') await (await open(name)).close();
  expect(cache.passes()).toBe(4);
  fs.rmSync(at('cache'), { recursive: true });
  expectBytes(await readRange(held), BYTES);
  await held.close();
});

test('a default folder that cannot be used costs a warning, and a named one is an error', async () => {
  const at = scratch();
  const [path, cache] = [put(at('d'), PACKED.gz), cacheIn(at)];
  await expect(openImage(path, { unpackCache: path })).rejects.toThrow('cannot use the cache');
  vi.stubEnv('XDG_CACHE_HOME', path);
  await expectImage(path, BYTES, { log: cache.options.log }).finally(() => vi.unstubAllEnvs());
  expect(cache.text()).toContain('Nothing is kept for the next time');
});

test.each(['gz', 'zst'])('a .%s stops at --unpack-limit', async (suffix) => {
  const path = put(scratch()('d'), PACKED[suffix]);
  await expect(openImage(path, { unpackLimit: 8 * MiB })).rejects.toThrow(
    /more than 8 MiB.*raise --unpack-limit/,
  );
});

test.each([
  ['an empty disk of 2 TiB in 70 MiB of zstd', 70 * MiB, 2048, 0, undefined],
  ['a disk of 64 GiB with 2 GiB of data in 1 MiB', MiB, 62, 2, undefined],
  ['a petabyte of zeros in 1 MiB', MiB, 2 ** 20, 0, 'more than 354 GiB; if it is no decompression bomb'],
  ['64 GiB of one byte in 1 MiB', MiB, 0, 64, 'more than 5.95 GiB of data other than zeros'],
])('the usual limits, on %s', async (_, outerSize, zeroGiB, dataGiB, refusal) => {
  const context = {
    label: 'd',
    outerSize: () => outerSize,
    options: {},
    log: silentLog,
    signal: new AbortController().signal,
  };
  async function run({ count }) {
    for (let done = 0; done < zeroGiB + dataGiB; done++) count(GiB, done < zeroGiB);
    return Buffer.alloc(0);
  }
  const passing = runPass(context, { name: '', stored: zeros(outerSize), run }, {});
  await (refusal ? expect(passing).rejects.toThrow(refusal) : expect(passing).resolves.toBeDefined());
});
