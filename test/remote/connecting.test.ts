// Proxies, authorities and hosts with several addresses.
import { once } from 'node:events';
import { copyFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { createServer, get } from 'node:http';
import { connect, Socket } from 'node:net';
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { proxyFor } from '../../src/sources/http/proxy.js';
import { dial } from '../../src/sources/remote/network.js';
import { expectDisk, noise } from '../support/data.js';
import { nginx } from '../support/nginx.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { freePort, startServer } from '../support/server.js';
import { failureOf, isolateAws, openBytes } from './support.js';

const bytes = noise(300_001);
const expectRead = async (url, options = {}) => expectDisk((await openBytes(url, options)).disk, bytes);

beforeEach(() => {
  for (const name of Object.keys(process.env))
    if (/_proxy$|^SSL_CERT_|_CA_/i.test(name)) vi.stubEnv(name, undefined);
});
afterEach(() => vi.unstubAllEnvs());

async function site(tls) {
  const at = scratch();
  mkdirSync(at('bucket'));
  writeFileSync(at('bucket/disk'), bytes);
  const server = await nginx(at(), { tls });
  return { ...server, url: server.url('bucket/disk') };
}

test("an authority is trusted where the system's or the AWS CLI's settings name it", async () => {
  const { url, origin, caFile } = await site(true);
  const at = isolateAws(origin);
  mkdirSync(at('certs'));
  copyFileSync(caFile, at('certs/ca.pem'));
  vi.stubEnv('SSL_CERT_DIR', `${at('absent')}:${at('certs')}`);
  await expect(expectRead(url)).rejects.toThrow(/not trusted/);
  await run('openssl', ['rehash', at('certs')]);
  await expectRead(url);
  vi.stubEnv('SSL_CERT_DIR', at('absent'));
  vi.stubEnv('AWS_CA_BUNDLE', caFile);
  await expectRead('s3://bucket/disk');
  await expect(expectRead(url)).rejects.toThrow(/not trusted/);
  vi.stubEnv('SSL_CERT_FILE', caFile);
  await expectRead(url);
  await expect(expectRead(url.replace('127.0.0.1', 'other.localhost'))).rejects.toThrow(/altnames/);
});

describe('a proxy', () => {
  /** Passes requests on to one loopback port, whatever they ask for. */
  async function proxyTo(port) {
    const seen = [];
    const proxy = createServer(({ url, headers }, response) => {
      seen.push(`GET ${headers['proxy-authorization']}`);
      if (!headers['proxy-authorization']) return response.writeHead(407).end();
      get({ host: '127.0.0.1', port, path: new URL(url).pathname, headers }, (reply) =>
        reply.pipe(response.writeHead(reply.statusCode, reply.headers)),
      ).on('error', () => response.destroy());
    }).on('connect', ({ headers }, socket) => {
      seen.push(`CONNECT ${headers['proxy-authorization']}`);
      socket.on('error', () => {});
      if (!headers['proxy-authorization']) return socket.end('HTTP/1.1 407 No\r\n\r\n');
      const onward = connect(port, '127.0.0.1', () => socket.write('HTTP/1.1 200 OK\r\n\r\n'));
      socket.pipe(onward.on('error', () => {})).pipe(socket);
    });
    await once(proxy.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => proxy.close().closeAllConnections());
    return { seen, address: `127.0.0.1:${proxy.address().port}` };
  }

  test.each([
    ['http_proxy', false, 'GET'],
    ['HTTPS_PROXY', true, 'CONNECT'],
  ])('in %s is used, unless no_proxy names the host', async (variable, tls, method) => {
    const { url, port, caFile } = await site(tls);
    const { seen, address } = await proxyTo(port);
    vi.stubEnv(variable, `u:p@${address}`);
    vi.stubEnv('no_proxy', 'localhost,127.0.0.0/8');
    await expectRead(url, { caFile });
    expect(seen).toEqual([]);
    vi.stubEnv('no_proxy', '');
    await expectRead(url, { caFile });
    expect(new Set(seen)).toEqual(new Set([`${method} Basic dTpw`]));
    vi.stubEnv(variable, address);
    await expect(expectRead(url, { caFile })).rejects.toThrow(/the proxy answered 407/);
    vi.stubEnv(variable, `127.0.0.1:${await freePort()}`);
    await expect(expectRead(url, { caFile })).rejects.toThrow(/cannot reach the proxy: connection refused/);
  });

  test.each([
    ['socks5', false],
    ['socks5h', true],
  ])('of the kind %s is used, with its password', async (scheme, tls) => {
    const [{ url, caFile }, port] = [await site(tls), await freePort()];
    await startServer('microsocks', ['-i', '127.0.0.1', '-p', port, '-u', 'ann', '-P', 'p@ss'], port);
    vi.stubEnv('ALL_PROXY', `${scheme}://ann:p%40ss@127.0.0.1:${port}`);
    await expectRead(url, { caFile });
    vi.stubEnv('ALL_PROXY', `${scheme}://ann:secret@127.0.0.1:${port}`);
    const { code, message } = await failureOf(expectRead(url, { caFile }));
    expect([code, message]).toEqual(['EACCES', expect.stringMatching(/SOCKS proxy.*Authentication failed$/)]);
  });

  test.each([
    ['*', 'a.test', true],
    ['b.test, A.test', 'www.a.test.', true],
    ['.a.test', 'a.test', true],
    ['*.a.test', 'www.a.test', true],
    ['a.test', 'aa.test', false],
    ['a.test:80', 'a.test', true],
    ['a.test:80', 'a.test:81', false],
    ['192.0.2.0/25', '192.0.2.127', true],
    ['192.0.2.0/25 2.128 192.0.2.0/33', '192.0.2.128', false],
    ['::1', '[::1]:81', true],
    ['[::1]:81', '[::1]:81', true],
    ['2001:db8::/32', '[2001:db8::5]', true],
    ['0.0.0.0/0', '[2001:db8::5]', false],
  ])('no_proxy=%s exempts %s: %s', (list, host, exempt) => {
    vi.stubEnv('all_proxy', 'proxy.test:3128');
    vi.stubEnv('NO_PROXY', list);
    expect(proxyFor(new URL(`http://${host}/`))?.href).toBe(exempt ? undefined : 'http://proxy.test:3128/');
  });
});

test.each([
  ['a slow address outlasts a later one that fails', [400, 'fails'], 0],
  ['a silent address gives way', ['silent', 0], 1],
])('of several addresses, %s', async (_, fates, winner) => {
  const sockets = [];
  function open() {
    const [socket, fate] = [new Socket(), fates[sockets.length]];
    if (fate === 'fails') socket.destroy(new Error('no route'));
    else if (fate !== 'silent') setTimeout(() => socket.emit('connect'), fate);
    return (sockets[sockets.length] = socket);
  }
  expect(sockets.indexOf(await dial('two.localhost', open, new AbortController().signal))).toBe(winner);
  expect(sockets.map(({ destroyed }) => !destroyed)).toEqual(fates.map((_, index) => index === winner));
});
