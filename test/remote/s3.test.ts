import { statSync, writeFileSync } from 'node:fs';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { objectUrl, readSettings } from '../../src/sources/s3/settings.js';
import { expectDisk, expectImage, noise, readRange } from '../support/data.js';
import { faults, faultyHttp } from '../support/faulty-http.js';
import { scratch } from '../support/scratch.js';
import { setKeys, store } from './s3-store.js';
import { isolateAws, openBytes } from './support.js';

const bytes = noise(300_000);
afterEach(() => vi.unstubAllEnvs());

test('signs with keys from the environment, whatever the name holds', async () => {
  const { server } = await store(bytes);
  setKeys(server.secret);
  vi.stubEnv('AWS_SESSION_TOKEN', 'token');
  await expectImage("s3://my.bucket/a b+c/ü(1)*'%41?#//x.raw", bytes);
  expect(server.requests[0]).toMatchObject({
    url: '/my.bucket/a%20b%2Bc/%C3%BC%281%29%2A%27%2541%3F%23//x.raw',
    headers: { 'x-amz-security-token': 'token' },
  });
  setKeys('wrong');
  await expect(openBytes('s3://b/k')).rejects.toThrow('403 Forbidden (SignatureDoesNotMatch)');
  await expect(openBytes('s3://b/../other/k')).rejects.toThrow(/may not hold/);
});

test('takes region and keys from a profile, and renewed keys too', async () => {
  const { server, at } = await store(bytes);
  const writeKeys = () =>
    writeFileSync(
      at('credentials'),
      `[a.b]\r\naws_access_key_id=ID\r\naws_secret_access_key = ${server.secret} ; new\r\n`,
    );
  writeKeys();
  writeFileSync(at('config'), '[default]\nregion = x\n[profile a.b]\ns3 =\n  region = y\nregion = eu-2\n');
  server.region = 'eu-2';
  vi.stubEnv('AWS_PROFILE', 'a.b');
  const { disk } = await openBytes('s3://b/k');
  expect(server.requests).toHaveLength(1);
  server.secret = 'renewed';
  writeKeys();
  await expectDisk(disk, bytes);
  vi.stubEnv('AWS_PROFILE', 'absent');
  await expect(openBytes('s3://b/k')).rejects.toThrow(/no AWS profile absent/);
});

test("learns the bucket's region", async () => {
  const { server } = await store(bytes);
  setKeys(server.secret);
  server.region = 'ap-1';
  await readRange((await openBytes('s3://b/k')).disk);
  expect(server.requests).toHaveLength(3);
});

test('without keys asks unsigned, and asks no metadata service for any', async () => {
  const { server } = await store(bytes);
  const metadata = await faultyHttp(bytes);
  vi.stubEnv('AWS_EC2_METADATA_SERVICE_ENDPOINT', metadata.origin);
  vi.stubEnv('AWS_CONTAINER_CREDENTIALS_FULL_URI', metadata.url());
  await expect(openBytes('s3://b/k')).rejects.toThrow(/AccessDenied; no AWS keys were found/);
  server.heal();
  await expectImage('s3://public/k', bytes);
  expect(metadata.requests).toEqual([]);
});

test('two stores share no cache', async () => {
  const remoteCache = scratch()();
  for (const seed of [1, 2]) {
    const server = await faultyHttp(noise(1000, seed));
    isolateAws(server.origin);
    await expectImage('s3://b/k', server.bytes, { remoteCache });
  }
});

test.each([
  ['b', { region: 'eu-west-1', virtualHost: true }, 'https://b.s3.eu-west-1.amazonaws.com/k'],
  ['b', { region: 'eusc-de-east-1', virtualHost: true }, 'https://b.s3.eusc-de-east-1.amazonaws.eu/k'],
  [
    'B_',
    { region: 'us-east-1', virtualHost: true, dualStack: true },
    'https://s3.dualstack.us-east-1.amazonaws.com/B_/k',
  ],
  [
    'b',
    { region: 'us-east-2', virtualHost: true, dualStack: true, fips: true },
    'https://b.s3-fips.dualstack.us-east-2.amazonaws.com/k',
  ],
  ['b', { endpoint: new URL('http://127.0.0.1:81'), virtualHost: true }, 'http://127.0.0.1:81/b/k'],
  ['a.b', { region: 'cn-north-1', virtualHost: true }, 'https://s3.cn-north-1.amazonaws.com.cn/a.b/k'],
  [
    'b',
    { endpoint: new URL('http://store.example:81/s3/'), virtualHost: false },
    'http://store.example:81/s3/b/k',
  ],
])('spells the URL for bucket %s', (bucket, settings, url) => {
  expect(objectUrl({ bucket, key: 'k' }, settings).href).toBe(url);
});

test.each([
  'endpoint_url = http://127.0.0.1:81',
  'services = mine\n[services mine]\nsts =\n  endpoint_url = http://127.0.0.1:82\ns3 =\n  endpoint_url = http://127.0.0.1:81',
])('reads the endpoint from a profile', async (lines) => {
  writeFileSync(isolateAws('')('config'), `[default]\n${lines}\n`);
  expect((await readSettings()).endpoint.port).toBe('81');
});

test('--no-sign-request reads a public bucket, whatever the profile says', async () => {
  const { server, at } = await store(bytes);
  server.heal();
  writeFileSync(at('config'), '[default]\nlogin_session = work\n');
  await expect(openBytes('s3://b/k')).rejects.toThrow(/--no-sign-request/);
  setKeys(server.secret);
  await expectImage('s3://b/k', bytes, { noSignRequest: true });
  expect(server.requests.filter(({ headers }) => headers.authorization)).toEqual([]);
});

test('a header file is sent and signed, and an auth file is not', async () => {
  const { server, at } = await store(bytes);
  setKeys(server.secret);
  writeFileSync(at('headers'), 'x-amz-request-payer: requester\n[s3://other]\nx-other: 1');
  writeFileSync(at('auth'), 'Bearer t');
  await expectImage('s3://b/k', bytes, { headerFile: at('headers'), authFile: at('auth') });
  expect(server.requests[0].headers.authorization).toMatch(/SignedHeaders=\S*x-amz-request-payer/);
  expect(server.requests[0].headers['x-other']).toBeUndefined();
});

test('credential_process runs once, and again when its keys run out', async () => {
  const { server, at } = await store(bytes);
  const command = `sh -c 'echo >> "$0" ; cat "$1"' ${at('runs')} "${at('my keys')}"`;
  writeFileSync(at('config'), `[profile 'my lab']\ncredential_process = ${command}\n`);
  vi.stubEnv('AWS_PROFILE', 'my lab');
  await expect(openBytes('s3://b/k')).rejects.toThrow(/credential_process ended with 1: cat: /);
  writeFileSync(at('my keys'), '{"SecretAccessKey": secret');
  await expect(openBytes('s3://b/k')).rejects.toThrow(/did not print JSON with .* SecretAccessKey$/);
  function issue() {
    const Expiration = new Date(Date.now() + 3600_000);
    const keys = { Version: 1, AccessKeyId: 'ID', SecretAccessKey: server.secret, Expiration };
    writeFileSync(at('my keys'), JSON.stringify(keys));
  }
  issue();
  const { open } = await openBytes('s3://b/k');
  await expectDisk(await open('s3://b/2'), bytes);
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 3500_000 });
  onTestFinished(() => void vi.useRealTimers());
  server.secret = 'renewed';
  issue();
  server.requests.length = 0;
  await open('s3://b/3');
  expect([server.requests.length, statSync(at('runs')).size]).toEqual([1, 4]);
});

test.each([
  [400, {}, '<Code>AuthorizationHeaderMalformed</Code><Region>eu-south-2</Region>'],
  [400, {}, '<Message>The eu-south-2 location constraint is incompatible for the region specific endpoint'],
  [301, {}, '<Code>PermanentRedirect</Code><Endpoint>b.s3-eu-south-2.amazonaws.com</Endpoint>'],
  [307, {}, '<Code>TemporaryRedirect</Code><Endpoint>b.s3.eu-south-2.amazonaws.com</Endpoint>'],
  [302, { 'x-amz-bucket-region': 'eu-south-2' }, ''],
])('takes the region from %i %j %s, for the whole bucket', async (status, headers, body) => {
  const { server } = await store(bytes);
  setKeys(server.secret);
  server.next(faults.status(status, headers, body));
  await (await openBytes('s3://b/k')).open('s3://b/2');
  const regions = server.requests.map(({ headers }) => headers.authorization.split('/')[2]);
  expect(regions).toEqual(['us-east-1', 'eu-south-2', 'eu-south-2']);
});

test('asks its own endpoint again after a temporary redirect that names no region', async () => {
  const { server } = await store(bytes);
  setKeys(server.secret);
  server.next(faults.status(307, {}, '<Code>TemporaryRedirect</Code><Endpoint>b.s3-x1.example</Endpoint>'));
  await expectImage('s3://b/k', bytes);
});

test('asks again after RequestTimeout', async () => {
  const { server } = await store(bytes);
  setKeys(server.secret);
  server.next(faults.status(400, {}, '<Code>RequestTimeout</Code>'));
  await expectImage('s3://b/k', bytes);
});

test.each([-3, 3])("signs by the store's clock if that is %i hours ahead", async (hours) => {
  const { server } = await store(bytes);
  setKeys(server.secret);
  const { answer } = server;
  server.answer = (exchange) => {
    const now = new Date(Date.now() + hours * 3600_000);
    const stamp = exchange.request.headers['x-amz-date'].replace(/(....)(..)(.....)(..)/, '$1-$2-$3:$4:');
    if (Math.abs(Date.parse(stamp) - now) < 900_000) return answer(exchange);
    return faults.status(403, { date: now.toUTCString() }, '<Code>RequestTimeTooSkewed</Code>')(exchange);
  };
  await expectDisk((await openBytes('s3://b/k')).disk, bytes);
  expect(server.requests).toHaveLength(3);
});
