import { getEventListeners } from 'node:events';
import { truncateSync, utimesSync, writeFileSync } from 'node:fs';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { MiB, TiB } from '../../src/base/units.js';
import { openImage } from '../../src/index.js';
import { expectBytes, expectDisk, expectImage, noise, readRange } from '../support/data.js';
import { faults, faultyHttp } from '../support/faulty-http.js';
import { nginx } from '../support/nginx.js';
import { scratch } from '../support/scratch.js';
import { freePort } from '../support/server.js';
import { failureOf, newSession, openBytes } from './support.js';

const bytes = noise(3_000_001);
afterEach(() => vi.unstubAllEnvs());

function folder() {
  const at = scratch();
  writeFileSync(at('disk.raw'), bytes);
  return at;
}

describe('nginx', () => {
  test('is read by GET alone, over connections that are kept', async () => {
    const server = await nginx(folder()());
    const { disk } = await openBytes(server.url('disk.raw'));
    for (const at of [2_000_000, 5, 1_000_000, 2_999_000, 500_000, 1_500_000]) {
      expectBytes(await readRange(disk, at, 1001), bytes.subarray(at, at + 1001));
    }
    expect(new Set(server.requests().map(({ connection }) => connection)).size).toBeLessThan(4);
    await expectDisk(disk, bytes);
    expect(new Set(server.requests().map(({ method }) => method))).toEqual(new Set(['GET']));
  });

  test('serves empty, one-byte and 8 TiB files', async () => {
    const at = scratch();
    const server = await nginx(at());
    writeFileSync(at('empty'), '');
    writeFileSync(at('one ü'), 'x');
    writeFileSync(at('huge'), '');
    truncateSync(at('huge'), 8 * TiB);
    writeFileSync(at('huge'), 'tail', { flag: 'a' });
    const { open } = newSession();
    expect((await open(server.url('empty'))).size).toBe(0);
    expect(`${await readRange(await open(server.url('one ü')))}`).toBe('x');
    expect(`${await readRange(await open(server.url('huge')), 8 * TiB)}`).toBe('tail');
  });

  test('over TLS is trusted only with its authority, or when told not to check', async () => {
    const { url, caFile } = await nginx(folder()(), { tls: true });
    await expect(openImage(url('disk.raw'))).rejects.toThrow(/certificate is not trusted.*--ca-file/);
    await expectImage(url('disk.raw'), bytes, { caFile });
    await expectImage(url('disk.raw'), bytes, { insecure: true });
    await expect(openImage(url('disk.raw'), { caFile: '/dev/null' })).rejects.toThrow(/no PEM certificate/);
  });

  test('asks for a password, which a file or the URL gives', async () => {
    const at = folder();
    const { url } = await nginx(at(), { auth: 'ann:pä ssw@rd' });
    await expect(openImage(url('disk.raw'))).rejects.toThrow(/401 Unauthorized.*--auth-file/);
    writeFileSync(at('auth'), 'ann:pä ssw@rd\r\n');
    await expectImage(url('disk.raw'), bytes, { authFile: at('auth') });
    await expectImage(url('disk.raw').replace('//', `//ann:${encodeURIComponent('pä ssw@rd')}@`), bytes);
  });

  test('without ranges is refused', async () => {
    const { url } = await nginx(folder()(), { config: 'max_ranges 0;' });
    await expect(openImage(url('disk.raw'))).rejects.toThrow(/ignores Range/);
  });

  test('spoken to in TLS on a plain port is refused', async () => {
    const { url } = await nginx(folder()());
    await expect(openImage(url('disk.raw').replace('http', 'https'))).rejects.toThrow(/TLS failed/);
  });

  test.each(['etag on;', 'etag off;'])('with %s never yields a replaced file', async (config) => {
    const at = folder();
    utimesSync(at('disk.raw'), 1e9, 1e9);
    const { disk } = await openBytes((await nginx(at(), { config })).url('disk.raw'));
    writeFileSync(at('disk.raw'), noise(bytes.length, 2));
    await expect(readRange(disk, MiB, 512)).rejects.toThrow(/changed on the server/);
  });

  test('is waited for while it restarts', async () => {
    const server = await nginx(folder()());
    const { disk, counters } = await openBytes(server.url('disk.raw'));
    await server.stop();
    const reading = readRange(disk);
    await expect.poll(() => counters.retries, { timeout: 30_000 }).toBeGreaterThan(0);
    await server.start();
    expectBytes(await reading, bytes);
  });

  test('may not redirect from https to http', async () => {
    const plain = await faultyHttp(bytes);
    const { url, caFile } = await nginx(scratch()(), { tls: true, config: `return 302 ${plain.url()};` });
    await expect(openImage(url('disk.raw'), { caFile })).rejects.toThrow(/from https to http:/);
    expect(plain.requests).toEqual([]);
  });
});

describe('a reply', () => {
  test.each([
    ['that ignores Range', faults.ignoreRange, /ignores Range/],
    [
      'of another range',
      faults.headers({ 'content-range': `bytes 0-16383/${bytes.length}` }),
      /server sent "bytes 0-/,
    ],
    [
      'of 200 that repeats the range but holds the whole file',
      ({ response, headers, bytes }) =>
        response.writeHead(200, { ...headers, 'content-length': bytes.length }).end(bytes),
      /ignores Range/,
    ],
    ['with no range', faults.headers({ 'content-range': undefined }), /no Content-Range/],
    ['of two lengths', faults.headers({ 'content-length': 100 }), /contradicts/],
    ['that is compressed', faults.headers({ 'content-encoding': 'gzip' }), /encodes its replies \(gzip\)/],
    [
      'that is compressed for the way',
      faults.headers({ 'content-length': undefined, 'transfer-encoding': 'gzip, chunked' }),
      /encodes its replies \(gzip\)/,
    ],
    [
      'of 416 for a file that has not shrunk',
      faults.status(416, { 'content-range': `bytes */${bytes.length}` }),
      /answered 416/,
    ],
    ['of 204', faults.status(204), /204/],
    [
      'that runs on',
      ({ response, headers, bytes }) =>
        response.writeHead(206, { ...headers, 'content-length': [] }).end(bytes),
      /more than it said/,
    ],
  ])('%s is never taken as data', async (_, fault, message) => {
    const server = await faultyHttp(bytes);
    const { disk, counters } = await openBytes(server.url());
    server.answer = fault;
    await expect(readRange(disk, MiB, 16384)).rejects.toThrow(message);
    expect(counters.retries).toBe(0);
    server.heal();
    await expectDisk(disk, bytes);
  });

  test.each([
    ['shorter than asked', faults.short],
    ['in codings that change nothing', faults.headers({ 'content-encoding': ', Identity' })],
    ['in chunks', faults.headers({ 'content-length': undefined })],
    [
      'after an interim one',
      ({ response, serve }) => response.writeEarlyHints({ link: '</a>; rel=preload' }, () => serve()),
    ],
    [
      'whose head comes in scraps',
      async ({ response: { socket }, headers, body }) => {
        const fields = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`);
        for (const scrap of `HTTP/1.1 206 OK\r\nconnection: close\r\n${fields.join('')}\r\n`.match(
          /.{1,9}/gs,
        )) {
          await new Promise((resolve) => socket.write(scrap, () => setTimeout(resolve, 1)));
        }
        socket.end(body);
      },
    ],
  ])('%s is used', async (_, fault) => {
    const server = await faultyHttp(bytes);
    server.answer = fault;
    const { disk, counters } = await openBytes(server.url());
    await expectDisk(disk, bytes);
    expect(counters).toMatchObject({ retries: 0, bytesFetched: bytes.length });
  });

  test.each([
    ['a strong tag', { etag: '"a"' }, { etag: '"b"' }, { 'if-match': '"a"' }],
    ['a weak tag', { etag: 'W/"a"' }, { etag: 'W/"b"' }, {}],
    ['a malformed tag', { etag: '"a' }, { etag: '"b' }, {}],
    ['what is no date', { 'last-modified': '0' }, { 'last-modified': '1' }, {}],
    [
      'a date in an old form',
      { 'last-modified': 'Sat Jan  1 00:00:00 2000' },
      { 'last-modified': 'Sat Jan  1 00:00:01 2000' },
      { 'if-unmodified-since': 'Sat, 01 Jan 2000 00:00:00 GMT' },
    ],
    [
      'a date',
      { 'last-modified': 'Sat, 01 Jan 2000 00:00:00 GMT' },
      { 'last-modified': 'Fri, 31 Dec 1999 00:00:00 GMT' },
      { 'if-unmodified-since': 'Sat, 01 Jan 2000 00:00:00 GMT' },
    ],
  ])('that changes %s fails every later read', async (_, before, after, conditions) => {
    const server = await faultyHttp(bytes);
    server.validators = before;
    const { disk, said } = await openBytes(server.url());
    await readRange(disk, 0, 512);
    const sent = Object.entries(server.requests.at(-1).headers).filter(([name]) => name.startsWith('if-'));
    expect(Object.fromEntries(sent)).toEqual(conditions);
    server.validators = after;
    await expect(readRange(disk, MiB, 512)).rejects.toMatchObject({ code: 'EIO' });
    server.validators = before;
    for (const at of [0, 2 * MiB])
      await expect(readRange(disk, at, 512)).rejects.toThrow(/changed on the server/);
    expect(said.filter((line) => line.includes('source-changed'))).toHaveLength(1);
  });

  test.each([100, bytes.length + 1])('for a file that is now %i bytes fails', async (size) => {
    const server = await faultyHttp(bytes);
    const { disk } = await openBytes(server.url());
    server.bytes = noise(size, 2);
    await expect(readRange(disk, MiB, 512)).rejects.toThrow(/changed on the server/);
  });
});

describe('opening', () => {
  test.each([
    ['Fri, 31 Dec 1999 23:59:59 GMT', true],
    ['Friday, 31-Dec-99 23:59:59 GMT', true],
    ['Fri Dec 31 23:59:59 1999', true],
    ['Sat, 01 Jan 2000 00:00:00 GMT', false],
    ['Sat Jan  1 00:00:00 2000', false],
    ['0', false],
  ])('as 2000 begins, Last-Modified: %s names a version: %s', async (modified, settled) => {
    vi.stubEnv('TZ', 'Asia/Tokyo');
    const server = await faultyHttp(bytes);
    server.validators = { date: 'Sat, 01 Jan 2000 00:00:00 GMT', 'last-modified': modified };
    expect((await openBytes(server.url())).disk.version !== undefined).toBe(settled);
  });

  test.each([
    ['Digest realm="basic", nonce="1"', /asks for Digest authentication/],
    ['Negotiate, Basic realm="disks"', /pass --auth-file/],
  ])('tells what to do about the challenge %s', async (challenge, message) => {
    const server = await faultyHttp(bytes);
    server.answer = faults.status(401, { 'www-authenticate': challenge });
    await expect(openImage(server.url())).rejects.toThrow(message);
  });

  test('an unreachable server fails with no retry, and shows no secret', async () => {
    const { open, counters } = newSession();
    const port = await freePort();
    const { message } = await failureOf(open(`http://ann:secret@127.0.0.1:${port}/a.raw?sig=secret`));
    expect(message).toBe(`http://127.0.0.1:${port}/a.raw: cannot reach the server: connection refused`);
    expect(counters.retries).toBe(0);
  });

  test.each([
    [401, 'EACCES'],
    [403, 'EACCES'],
    [404, 'ENOENT'],
  ])('fails at once on %i', async (status, code) => {
    const server = await faultyHttp(bytes);
    server.answer = faults.status(status, {}, 'no access to ?sig=secret');
    const error = await failureOf(openImage(server.url('a?sig=secret')));
    expect(error).toMatchObject({ code, message: expect.not.stringContaining('secret') });
    expect(server.requests).toHaveLength(1);
  });
});

test('a lost connection leaves nothing behind in the session', async () => {
  const server = await faultyHttp(bytes);
  const { disk, session } = await openBytes(server.url());
  const listeners = () => getEventListeners(session.signal, 'abort').length;
  const before = listeners();
  server.next(faults.reset, faults.reset, faults.reset);
  await readRange(disk, 0, 99);
  expect(listeners()).toBe(before);
});

describe('a redirect', () => {
  test('is followed once, and once more when its target expires', async () => {
    const [front, store] = [await faultyHttp(bytes), await faultyHttp(bytes)];
    let ticket = 1;
    front.answer = (exchange) => faults.status(302, { location: store.url(`x?t=${ticket}`) })(exchange);
    store.answer = (exchange) =>
      exchange.request.url.endsWith(`=${ticket}`) ? exchange.serve() : faults.status(403)(exchange);
    const { disk } = await openBytes(front.url());
    await readRange(disk, 0, 100);
    expect(front.requests).toHaveLength(1);
    ticket++;
    await expectDisk(disk, bytes);
    expect(front.requests).toHaveLength(2);
  });

  test('may hold raw UTF-8', async () => {
    const server = await faultyHttp(bytes);
    server.next(faults.status(302, { location: Buffer.from('/voilà').toString('latin1') }));
    await openBytes(server.url());
    expect(decodeURI(server.requests[1].url)).toBe('/voilà');
  });

  test('is asked for again when its target goes down', async () => {
    const [front, first, second] = await Promise.all([1, 2, 3].map(() => faultyHttp(bytes)));
    front.next(...[first, second].map((mirror) => faults.status(307, { location: mirror.url() })));
    const { disk } = await openBytes(front.url());
    await first.stop();
    expectBytes(await readRange(disk, 0, 99), bytes.subarray(0, 99));
    expect(second.requests).toHaveLength(1);
  });

  test('to a mirror with its own tag is no change: the first mirror is asked again', async () => {
    const [front, first, second] = await Promise.all([1, 2, 3].map(() => faultyHttp(bytes)));
    second.validators = { etag: '"two"' };
    front.next(...[first, second].map((mirror) => faults.status(307, { location: mirror.url() })));
    const { disk } = await openBytes(front.url());
    first.next(faults.reset);
    expectBytes(await readRange(disk, 0, 99), bytes.subarray(0, 99));
    expect([front.requests.length, second.requests.length]).toEqual([2, 1]);
  });

  test.each([
    ['a file', (at) => `file://${at('disk.raw')}`, /other than an http/],
    ['itself', () => '/disk.raw', /more than 10 times/],
  ])('to %s is refused', async (_, location, message) => {
    const server = await faultyHttp(bytes);
    server.answer = faults.status(302, { location: location(folder()) });
    await expect(openImage(server.url())).rejects.toThrow(message);
  });

  test("takes a remote image's references to no new server, but for its plain siblings", async () => {
    const [archive, other] = [await faultyHttp(bytes), await faultyHttp(bytes)];
    archive.answer = (exchange) =>
      exchange.request.url === '/item/top'
        ? exchange.serve()
        : faults.status(302, { location: other.url() })(exchange);
    const strict = await openBytes(archive.url('item/top'));
    for (const name of ['parent', 'items/a', 'item/go?to=x', 'item/..%2fgo', 'item/..;/go'])
      await expect(strict.open(archive.url(name))).rejects.toThrow(`--allow-ref ${other.origin}`);
    expect(other.requests).toEqual([]);
    await strict.open(archive.url('item/parts/2'));
    const lenient = await openBytes(archive.url('item/top'), { allowRef: [other.origin] });
    await expectDisk(await lenient.open(archive.url('parent')), bytes);
  });
});
