import { readFileSync, writeFileSync } from 'node:fs';
import { afterEach, expect, test, vi } from 'vitest';
import { openSource } from '../../src/sources/index.js';
import { vdmountOk } from '../commands/in-process.js';
import { expectImage, noise, readRange } from '../support/data.js';
import { faults, faultyHttp } from '../support/faulty-http.js';
import { scratch } from '../support/scratch.js';
import { failureOf, newSession, openBytes } from './support.js';

const bytes = noise(1000);
afterEach(() => vi.unstubAllEnvs());

function file(content) {
  const path = scratch()('file');
  writeFileSync(path, content);
  return path;
}

/** The distinct values that a server has been sent for a header. */
const sent = (server, name = 'authorization') => [
  ...new Set(server.requests.map(({ headers }) => headers[name])),
];

test.each([
  ['a user and password', 'ann:a:b \n', `Basic ${btoa('ann:a:b')}`],
  ['a bearer token', '# archive\nbearer a.b:c\n\n', 'Bearer a.b:c'],
  ['a bare token', '\ufeffabc.def=', 'Bearer abc.def='],
  ['UTF-16', Buffer.from('\ufeffBearer x\r\n', 'utf16le'), 'Bearer x'],
])('an auth file may hold %s', async (_, content, expected) => {
  const server = await faultyHttp(bytes);
  await openBytes(server.url(), { authFile: file(content) });
  expect(sent(server)).toEqual([expected]);
});

test('the environment and systemd give them too', async () => {
  const [server, at] = [await faultyHttp(bytes), scratch()];
  writeFileSync(at('http-auth'), 'Bearer systemd');
  writeFileSync(at('other'), 'Bearer named');
  vi.stubEnv('CREDENTIALS_DIRECTORY', at());
  vi.stubEnv('VDMOUNT_HTTP_HEADERS', 'X-Key: 1\nCookie: a=b');
  await openBytes(server.url());
  await openBytes(server.url(), { authFile: 'other' });
  vi.stubEnv('VDMOUNT_HTTP_AUTH', 'Bearer variable');
  await openBytes(server.url());
  expect(sent(server)).toEqual(['Bearer systemd', 'Bearer named', 'Bearer variable']);
  expect([sent(server, 'x-key'), sent(server, 'cookie')]).toEqual([['1'], ['a=b']]);
});

test('they do not follow a redirect to another origin, which gets its own', async () => {
  const [front, store] = [await faultyHttp(bytes), await faultyHttp(bytes)];
  front.answer = faults.status(302, { location: store.url() });
  const headerFile = file(`X-Key: front\n[${store.origin}]\nX-Other: store\n`);
  await readRange((await openBytes(front.url(), { authFile: file('Bearer t'), headerFile })).disk);
  await readRange((await openBytes(front.url().replace('//', '//u:p@'), { headerFile })).disk);
  const all = (server) => ['authorization', 'x-key', 'x-other'].map((name) => sent(server, name));
  expect(all(front)).toEqual([['Bearer t', 'Basic dTpw'], ['front'], [undefined]]);
  expect(all(store)).toEqual([[undefined], [undefined], ['store']]);
});

test('an origin that only an image names gets them when the user names it', async () => {
  const server = await faultyHttp(bytes);
  for (const options of [
    { authFile: file('Bearer unmeant') },
    { authFile: file('Bearer flag'), authOrigin: [`${server.origin}/`] },
    { authFile: file(`[${server.origin}]\nBearer section`) },
  ]) {
    const { session } = newSession(options);
    session.own(await openSource({ kind: 'http', url: server.url() }, session));
  }
  expect(sent(server)).toEqual([undefined, 'Bearer flag', 'Bearer section']);
});

test.each([
  ['authFile', 'my secret', /line 1: expected USER:PASSWORD/],
  ['authFile', 'secret\nsecret2', /line 2: .*twice/],
  ['authFile', '[https://a.example/secret]\na:b', /line 1: expected an origin/],
  ['authFile', '\n', /nothing to send/],
  ['headerFile', 'X-Key secret', /line 1: expected Name: value/],
  ['headerFile', 'Range: secret', /sets Range itself/],
])('a bad %s is named by its line, not its content', async (option, content, expected) => {
  const server = await faultyHttp(bytes);
  const { message } = await failureOf(openBytes(server.url(), { [option]: file(content) }));
  expect(message).toMatch(expected);
  expect(message).not.toContain('secret');
  expect(server.requests).toEqual([]);
});

/** A server that wants this Authorization, and otherwise answers `status`. */
async function guarded(authorization, status = 401) {
  const server = await faultyHttp(bytes);
  server.answer = (exchange) =>
    exchange.request.headers.authorization === authorization
      ? exchange.serve()
      : faults.status(status)(exchange);
  return server;
}

test.each([
  ['machine 127.0.0.1 login ann password a#b', 'ann:a#b'],
  [
    'machine a.test login x password y\r\nmachine\t127.0.0.1\r\n password "a \\"b"\r\n login ann\r\n',
    'ann:a "b',
  ],
  [
    '# machine 127.0.0.1 login x\nmacdef init\nmachine 127.0.0.1 login y\n\ndefault login ann password b',
    'ann:b',
  ],
  ['machine 127.0.0.1 login default password machine machine 127.0.0.1 login x', 'default:machine'],
])('.netrc gives a login after a refusal: %j', async (content, login) => {
  vi.stubEnv('NETRC', file(content));
  const server = await guarded(`Basic ${btoa(login)}`);
  await readRange((await openBytes(server.url())).disk);
  expect(server.requests.map(({ headers }) => 'authorization' in headers)).toEqual([false, true, true]);
});

test('a 401 after a redirect names its origin, which gets .netrc only once the user names it', async () => {
  vi.stubEnv('NETRC', file('machine 127.0.0.1 login ann password b'));
  const [front, store] = [await faultyHttp(bytes), await guarded(`Basic ${btoa('ann:b')}`)];
  front.answer = faults.status(302, { location: store.url() });
  const { message } = await failureOf(openBytes(front.url()));
  expect(message).toContain(`${store.origin} answered 401`);
  expect(message).toContain(`--auth-origin ${store.origin}`);
  expect(sent(store)).toEqual([undefined]);
  await openBytes(front.url(), { authOrigin: [store.origin] });
  expect(sent(front)).toEqual([undefined]);
});

test("an overlay's base keeps the user that picks its entry of .netrc, outside the overlay", async () => {
  vi.stubEnv(
    'NETRC',
    file('machine 127.0.0.1 login bob password a\nmachine 127.0.0.1 login annabel password b'),
  );
  const server = await guarded(`Basic ${btoa('annabel:b')}`);
  const overlay = scratch()('overlay.qcow2');
  await vdmountOk('create', '-b', server.url().replace('//', '//annabel@'), overlay);
  expect(readFileSync(overlay).includes('annabel')).toBe(false);
  await expectImage(overlay, bytes);
});

test('a wildcard covers subdomains, and cookies stay with their own site', async () => {
  const server = await faultyHttp(bytes);
  const on = (host) => server.origin.replace('127.0.0.1', host);
  const hosts = ['a.site.localhost', 'b.c.site.localhost', 'site.localhost', 'offsite.localhost'];
  const cookies = ['own=1', 'shared=2; Domain=site.localhost'];
  server.next(
    ...hosts
      .slice(1)
      .map((host, hop) => faults.status(302, { location: on(host), 'set-cookie': hop ? [] : cookies })),
  );
  await openBytes(on(hosts[0]), { authFile: file('Bearer t'), authOrigin: [on('*.site.localhost')] });
  expect(server.requests.map(({ headers }) => [headers.authorization, headers.cookie])).toEqual([
    ['Bearer t', undefined],
    ['Bearer t', 'shared=2'],
    [undefined, 'shared=2'],
    [undefined, undefined],
  ]);
});

test.each([
  ['bob', 'bob:two'],
  ['token', 'token:'],
])('the user %s in a URL picks the entry of .netrc', async (user, login) => {
  vi.stubEnv(
    'NETRC',
    file('machine 127.0.0.1 login ann password one machine 127.0.0.1 login bob password two'),
  );
  const server = await guarded(`Basic ${btoa(login)}`);
  await readRange((await openBytes(server.url().replace('//', `//${user}@`))).disk);
  expect(sent(server)).not.toContain(`Basic ${btoa('ann:one')}`);
});

test.each([
  ['authFile', 'Bearer ', 401],
  ['headerFile', 'Authorization: Bearer ', 403],
])('a renewed %s is read after a refusal', async (option, prefix, status) => {
  const [server, path] = [await faultyHttp(bytes), file(`${prefix}first`)];
  const { disk } = await openBytes(server.url(), { [option]: path });
  server.answer = (exchange) =>
    exchange.request.headers.authorization === 'Bearer second'
      ? exchange.serve()
      : faults.status(status)(exchange);
  writeFileSync(path, '');
  await expect(readRange(disk)).rejects.toThrow(`${status}`);
  writeFileSync(path, `${prefix}second`);
  expect(await readRange(disk)).toEqual(bytes);
});
