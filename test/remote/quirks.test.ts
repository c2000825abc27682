// Servers that curl reads, though each is odd in its own way.
import { writeFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { expect, test, vi } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { Connections } from '../../src/sources/remote/connections.js';
import { expectBytes, expectDisk, expectImage, noise, random, readRange } from '../support/data.js';
import { faults, faultyHttp } from '../support/faulty-http.js';
import { scratch } from '../support/scratch.js';
import { freePort, startServer } from '../support/server.js';
import { newSession, openBytes } from './support.js';

const bytes = noise(2 * MiB + 1);
const serve = (exchange) => exchange.serve();
const redirect = (location, headers = {}) => faults.status(302, { location, ...headers });
const tagged = (etag) => faults.headers({ etag });

/** Answers in each of these ways in turn. */
function inTurn(...ways) {
  let count = 0;
  return (exchange) => ways[count++ % ways.length](exchange);
}

/** The URL of another server of the same bytes. */
async function mirror(answer = serve) {
  return Object.assign(await faultyHttp(bytes), { answer }).url();
}

/** Refuses what exceeds `most` requests at once. */
function limited(most, refuse) {
  let busy = 0;
  return (exchange) => {
    if (busy >= most) return refuse(exchange);
    busy++;
    setTimeout(() => exchange.serve(void busy--), 10);
  };
}

const afterBad = (bad) => async () => inTurn(redirect(await bad()), redirect(await mirror()));
const anyCopy = { assumeUnchanged: true };

test.each([
  ['labels plain bytes as aws-chunked', () => faults.headers({ 'content-encoding': 'aws-chunked' })],
  ['gives a character set as the encoding', () => faults.headers({ 'content-encoding': 'UTF-8' })],
  [
    'sends a range with the status 200',
    () =>
      ({ response, headers, body }) =>
        response.writeHead(200, headers).end(body),
  ],
  ['redirects with 300', async () => faults.status(300, { location: await mirror() })],
  ['sends 20 KB of headers', () => faults.headers({ link: 'x'.repeat(20_000) })],
  [
    'wants the cookies that its redirect sets',
    () => (exchange) =>
      exchange.request.headers.cookie === 'a=1; b=2'
        ? exchange.serve()
        : redirect('/disk.raw', {
            'set-cookie': ['a=1; Expires=Fri, 01 Jan 2100 00:00:00 GMT', 'b=2', 'c=3; Domain=other.test'],
          })(exchange),
  ],
  ['first picks a mirror without the file', afterBad(() => mirror(faults.status(404)))],
  ['first picks a mirror that fails', afterBad(() => mirror(faults.status(502)))],
  ['first picks a mirror without ranges', afterBad(() => mirror(faults.ignoreRange))],
  ['first picks a mirror that is down', afterBad(async () => `http://127.0.0.1:${await freePort()}/`)],
  [
    'takes turns among nodes with their own ETags',
    () => inTurn(...['"a"', '"b"', '"c"'].map(tagged)),
    anyCopy,
  ],
  [
    'picks such a node at random',
    () => {
      const next = random(1);
      return (exchange) => tagged(`"${next(4)}"`)(exchange);
    },
    { ...anyCopy, connections: 2 },
  ],
  ['says 403 beyond 3 requests', () => limited(3, faults.status(403))],
  ['says 429 beyond 1 request', () => limited(1, faults.status(429))],
  ['says 503 beyond 2 requests', () => limited(2, faults.status(503)), anyCopy],
  ['hangs up beyond 2 requests', () => limited(2, faults.reset)],
  ['must never get more than --connections', () => limited(2, faults.status(410)), { connections: 2 }],
])('a server that %s is read', async (_, answer, options = {}) => {
  const server = Object.assign(await faultyHttp(bytes), { answer: await answer() });
  const { disk } = await openBytes(server.url(), options);
  const scattered = Array.from({ length: 12 }, (_, index) => index * 170 * KiB);
  for (const [index, found] of (await Promise.all(scattered.map((at) => readRange(disk, at, 99)))).entries())
    expectBytes(found, bytes.subarray(scattered[index], scattered[index] + 99));
  await expectDisk(disk, bytes);
});

test('a .gz file that is labelled with its own compression is read, and no other file with that label', async () => {
  const server = await faultyHttp(gzipSync(bytes));
  server.answer = faults.headers({ 'content-encoding': 'x-gzip' });
  await expectImage(server.url('disk.raw.gz'), bytes, { unpackCache: scratch()() });
  await expect(openBytes(server.url('disk.raw'))).rejects.toThrow('encodes its replies');
  server.answer = faults.headers({ 'content-encoding': 'gzip', 'content-length': undefined });
  await expect(openBytes(server.url('disk.raw.gz'))).rejects.toThrow('encodes its replies');
});

test('a sign-in page is named as one, with no advice to download it', async () => {
  const server = await faultyHttp(bytes);
  server.answer = faults.status(200, { 'content-type': 'text/html; charset=utf-8' }, '<html>Sign in</html>');
  await expect(openBytes(server.url())).rejects.toThrow(/sent a web page.*direct link$/);
});

test("BusyBox's httpd, which misreads bytes=0-0, is read", async () => {
  const [at, port] = [scratch(), await freePort()];
  await startServer('busybox', ['httpd', '-f', '-p', `127.0.0.1:${port}`, '-h', at()], port);
  for (const content of [bytes, bytes.subarray(0, 1), bytes.subarray(0, 0)]) {
    writeFileSync(at('disk'), content);
    expectBytes(await readRange((await openBytes(`http://127.0.0.1:${port}/disk`)).disk), content);
  }
});

test('a node with other content is never read from, even with --assume-unchanged', async () => {
  const server = await faultyHttp(bytes);
  const { disk } = await openBytes(server.url(), anyCopy);
  Object.assign(server, { bytes: Buffer.from(bytes).fill(0, bytes.length - 9), validators: { etag: '"2"' } });
  await expect(readRange(disk, MiB, 99)).rejects.toThrow(/changed on the server.*content differs/);
});

test('without --assume-unchanged, nodes with their own ETags are refused, with advice', async () => {
  const server = Object.assign(await faultyHttp(bytes), { answer: inTurn(tagged('"a"'), tagged('"b"')) });
  await expect(readRange((await openBytes(server.url())).disk)).rejects.toThrow(/pass --assume-unchanged/);
});

test('a mirror with its own ETag takes over, and a file opens again there', async () => {
  const [front, first] = [await faultyHttp(bytes), await faultyHttp(bytes)];
  front.answer = redirect(first.url());
  const { disk, open } = await openBytes(front.url(), anyCopy);
  front.answer = redirect(await mirror(tagged('"two"')));
  await first.stop();
  await expectDisk(disk, bytes);
  await expectDisk(await open(front.url()), bytes);
});

test('a 403 that is meant stays final, whatever else is in flight', async () => {
  const server = await faultyHttp(bytes);
  const { disk } = await openBytes(server.url());
  server.answer = faults.status(403);
  const reads = [1, 5, 9, 13].map((n) => expect(readRange(disk, n * 99 * KiB, 9)).rejects.toThrow(/403/));
  await Promise.all(reads);
});

test('a lowered cap rises again, and waits longer once the server has refused twice', async ({
  onTestFinished,
}) => {
  vi.useFakeTimers({ toFake: ['performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const [connections, { signal }] = [new Connections(8), newSession().session];
  const take = (count) => Promise.all(Array.from({ length: count }, () => connections.take(signal, true)));
  /** The cap after a burst of which the server keeps `kept` requests, `ms` from now. */
  async function burst(ms, kept) {
    vi.advanceTimersByTime(ms);
    const slots = await take(connections.cap);
    for (const slot of slots.splice(kept)) slot.refused(true);
    for (const slot of slots) slot.answered();
    return connections.cap;
  }
  const caps = [];
  for (const ms of [0, 500, 600, 0, 1100, 1000]) caps.push(await burst(ms, 2));
  expect([...caps, await burst(0, 8)]).toEqual([2, 2, 4, 2, 2, 4, 8]);
});
