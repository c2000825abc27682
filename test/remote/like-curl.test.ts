// Replies that break the rules, byte by byte. What curl reads is read, unless the bytes would be in doubt.
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { setImmediate as turn } from 'node:timers/promises';
import { promisify } from 'node:util';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { nameFrom } from '../../src/open/backing/record.js';
import { proxyFor } from '../../src/sources/http/proxy.js';
import { parseLocation } from '../../src/sources/location.js';
import { expectBytes, expectDisk, noise, random, readRange } from '../support/data.js';
import { faults, faultyHttp } from '../support/faulty-http.js';
import { openBytes } from './support.js';

const bytes = noise(40_000);
afterEach(() => vi.unstubAllEnvs());

async function curl(url) {
  const args = ['-fsSLg', '--noproxy', '*', '-m', '5', '-r', '0-99999', url];
  return (await promisify(execFile)('curl', args, { encoding: 'buffer' })).stdout;
}

/** `spell` makes the reply of a correct head and body. Its start is sent in small pieces. */
async function rawServer(spell) {
  const next = random(1);
  const server = createServer({ noDelay: true }, (socket) => {
    onTestFinished(() => void socket.destroy());
    socket.on('error', () => {});
    socket.on('data', async (request) => {
      const [, first, last] = /range: bytes=(\d+)-(\d+)/i.exec(request).map(Number);
      const body = bytes.toString('latin1', first, last + 1);
      const range = `${first}-${first + body.length - 1}/${bytes.length}`;
      const head = `HTTP/1.1 206 Partial Content\r\nETag: "1"\r\nContent-Range: bytes ${range}\r\nContent-Length: ${body.length}\r\n`;
      const reply = spell(head, body);
      let at = 0;
      for (; at < head.length; await turn()) socket.write(reply.slice(at, (at += 1 + next(30))), 'latin1');
      socket[/^HTTP\/1.0|: close/.test(reply) ? 'end' : 'write'](reply.slice(at), 'latin1');
    });
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close());
  return `http://127.0.0.1:${server.address().port}/disk.raw`;
}

const adding = (line) => (head, body) => `${head}${line}\r\n\r\n${body}`;
const changing = (from, to) => (head, body) => `${head}\r\n`.replace(from, to) + body;
const chunked =
  (size, trailer = '') =>
  (head, body) =>
    `${head}Transfer-Encoding: chunked\r\n\r\n${body.length.toString(16)}${size}\r\n${body}\r\n0\r\n${trailer}\r\n`;

test.each([
  ['a folded field', adding("Content-Security-Policy: default-src 'none';\r\n  img-src 'self'")],
  ['a field folded at a bare line feed', adding('X-A: one\n\ttwo')],
  ['a space before a colon', adding('X-Served-By : one')],
  ['an odd name', adding('X Served (by): one')],
  ['control characters', adding('X-A: \x01\x7f\xe9')],
  ['bare line feeds', changing(/\r/g, '')],
  ['no reason', changing(' Partial Content', '')],
  ['its length twice', changing(/Content-Length.*\r\n/, '$&$&')],
  ['chunks beside a length', chunked('')],
  ['chunk extensions and a trailer', chunked(';a=b', 'X-A: 1\r\n')],
  [
    'interim replies',
    changing(/^/, 'HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n'),
  ],
  ['an empty line after the body', (head, body) => `${head}\r\n${body}\r\n`],
  ['HTTP/1.0 and no length', changing(/1\.1(.*)Content-Length: \d+\r\n/s, '1.0$1')],
  ['a body that ends with the connection', changing(/Content-Length: \d+/, 'Connection: close')],
  ['a range with no unit', changing('Range: bytes ', 'Range: ')],
  ['spaces in its range', changing(/bytes (\d+-\d+)\//, 'bytes  $1 / ')],
])('a reply with %s is read', async (_, spell) => {
  const url = await rawServer(spell);
  expectBytes(await curl(url), bytes);
  const { disk, counters } = await openBytes(url, { retryFor: 0 });
  await readRange(disk, 20_000, 1);
  await expectDisk(disk, bytes);
  expect(counters.retries).toBe(0);
});

test.each([
  ['two lengths', adding('Content-Length: 1'), /content-length/],
  ['a coding behind a space', adding('Content-Encoding : gzip'), /encodes its replies/],
  ['a folded coding', adding('Content-Encoding:\r\n gzip'), /encodes its replies/],
  ['another protocol', () => 'SSH-2.0-OpenSSH\r\n', /does not match the HTTP/],
  ['an endless head', adding(`X-A: ${'a'.repeat(300_000)}`), /Overflow/],
])('a reply with %s is refused', async (_, spell, message) => {
  await expect(openBytes(await rawServer(spell), { retryFor: 0 })).rejects.toThrow(message);
});

test('a query is sent and recorded as it was typed or redirected to', async () => {
  const server = await faultyHttp(bytes);
  const name = `disk.raw?name=UTF-8''a%27b&c="<d>"`;
  server.answer = (exchange) =>
    exchange.request.url === `/${name}` ? exchange.serve() : faults.status(302, { location: name })(exchange);
  for (const url of [server.url(name), server.url('other')]) {
    expectBytes(await curl(url), bytes);
    await expectDisk((await openBytes(url)).disk, bytes);
  }
  expect(nameFrom('/a.qcow2', parseLocation(`http://host/${name}`))).toBe(`http://host/${name}`);
});

test.each([
  ['proxy.test', 'http://proxy.test:1080/'],
  ['http://ann:80@[::1]/', 'http://ann:80@[::1]:1080/'],
  ['http://proxy.test:80', 'http://proxy.test/'],
  ['https://proxy.test', 'https://proxy.test/'],
  ['socks5h://proxy.test', 'socks5h://proxy.test:1080'],
])('the proxy %s is %s', (value, href) => {
  for (const name of ['no_proxy', 'NO_PROXY']) vi.stubEnv(name, '');
  vi.stubEnv('http_proxy', value);
  expect(proxyFor(new URL('http://host.test/')).href).toBe(href);
});
