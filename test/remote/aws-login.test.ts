// Which keys sign. One server on loopback plays STS, SSO and both metadata services, and names each key after its source.
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { noise } from '../support/data.js';
import { faultyHttp } from '../support/faulty-http.js';
import { isolateAws, openBytes } from './support.js';

afterEach(() => vi.unstubAllEnvs());

const signerOf = ({ headers }) => /Credential=([^/]+)/.exec(headers.authorization)?.[1];
const inAnHour = () => new Date(Date.now() + 3600_000).toISOString();

function answer(request, form) {
  const { url, headers } = request;
  const action = form.get('Action');
  if (action) {
    if (form.get('RoleArn') === 'denied')
      return [
        403,
        '<ErrorResponse><Error><Code>AccessDenied</Code><Message>not you</Message></Error></ErrorResponse>',
      ];
    const id = `${form.get('RoleArn')}-by-${form.get('WebIdentityToken') ?? signerOf(request)}`;
    const keys = `<AccessKeyId>${id}</AccessKeyId><SecretAccessKey>s</SecretAccessKey><SessionToken>t</SessionToken><Expiration>${inAnHour()}</Expiration>`;
    return [
      200,
      `<${action}Response><${action}Result><Credentials>${keys}</Credentials></${action}Result></${action}Response>`,
    ];
  }
  if (url.startsWith('/federation/credentials?')) {
    const accessKeyId = `sso-by-${headers['x-amz-sso_bearer_token']}`;
    const keys = { accessKeyId, secretAccessKey: 's', sessionToken: 't', expiration: Date.now() + 3600_000 };
    return [200, JSON.stringify({ roleCredentials: keys })];
  }
  if (url === '/token') return [200, JSON.stringify({ accessToken: 'refreshed', expiresIn: 3600 })];
  if (!/^\/container$|security-credentials\/.+/.test(url)) return [200, 'instance'];
  const keys = {
    AccessKeyId: url.split('/').at(-1),
    SecretAccessKey: 's',
    Token: 't',
    Expiration: inAnHour(),
  };
  return [200, JSON.stringify(keys)];
}

async function amazon(config, credentials = '') {
  const store = await faultyHttp(noise(1000));
  const asked = [];
  const services = createServer(async (request, response) => {
    asked.push(request.url);
    const [status, body] = answer(request, new URLSearchParams(await text(request)));
    response.writeHead(status).end(body);
  }).listen(0, '127.0.0.1');
  await once(services, 'listening');
  onTestFinished(() => void services.close().closeAllConnections());
  const origin = `http://127.0.0.1:${services.address().port}`;
  const at = isolateAws(origin);
  for (const service of ['STS', 'SSO', 'SSO_OIDC']) vi.stubEnv(`AWS_ENDPOINT_URL_${service}`, origin);
  vi.stubEnv('AWS_ENDPOINT_URL_S3', store.origin);
  vi.stubEnv('AWS_EC2_METADATA_SERVICE_ENDPOINT', origin);
  vi.stubEnv('AWS_CONTAINER_CREDENTIALS_FULL_URI', `${origin}/container`);
  vi.stubEnv('HOME', at());
  writeFileSync(at('config'), `[default]\n${config.replaceAll('HERE', at())}\n`);
  writeFileSync(at('credentials'), credentials);
  writeFileSync(at('token'), 'jwt');
  writeFileSync(at('keys'), '{"Version": 1, "AccessKeyId": "process", "SecretAccessKey": "s"}');
  mkdirSync(at('.aws/sso/cache'), { recursive: true });
  const client = { clientId: 'c', clientSecret: 's', refreshToken: 'r' };
  for (const [session, expiresAt] of [
    ['work', inAnHour()],
    ['stale', '2020-01-01T00:00:00Z'],
  ]) {
    const name = createHash('sha1').update(session).digest('hex');
    writeFileSync(
      at(`.aws/sso/cache/${name}.json`),
      JSON.stringify({ accessToken: session, expiresAt, ...client }),
    );
  }
  return { at, asked, signer: () => signerOf(store.requests.at(-1)) };
}

const keys = (id) => `aws_access_key_id = ${id}\naws_secret_access_key = s\n`;
const STORED = `[default]\n${keys('stored')}`;
const PROCESS = 'credential_process = cat HERE/keys\n';
const WEB = 'role_arn = web\nweb_identity_token_file = HERE/token\n';
const role = (name, source) => `role_arn = ${name}\nsource_profile = ${source}\n`;
const sso = (session) =>
  `sso_session = ${session}\nsso_account_id = 1\nsso_role_name = r\n[sso-session ${session}]\nsso_region = eu-west-1\nsso_start_url = http://127.0.0.1/start\n`;

test.each([
  ['stored', PROCESS + keys('config'), STORED],
  ['process', PROCESS + keys('config')],
  ['config', keys('config')],
  ['a-by-stored', role('a', 'default'), STORED],
  [
    'a-by-b-by-process',
    `${role('a', 'b')}[profile b]\n${role('b', 'c d')}[profile "c d"]\n${PROCESS}`,
    STORED,
  ],
  ['web-by-jwt', WEB + sso('work'), STORED],
  ['sso-by-work', PROCESS + sso('work'), STORED],
  ['sso-by-refreshed', sso('stale')],
  ['a-by-sso-by-work', `${role('a', 'b')}[profile b]\n${sso('work')}`],
  ['a-by-instance', 'role_arn = a\ncredential_source = Ec2InstanceMetadata'],
  ['instance', 'credential_source = Ec2InstanceMetadata'],
  ['container', 'credential_source = EcsContainer'],
  ['stored', '', `${STORED}[work]# the office\n${keys('work')}last rotated = 2026`],
  ['stored', '', `${STORED}[work] old account\n${keys('work')}`],
  ['odd', '', '\ufeff[default] \r\nAWS_ACCESS_KEY_ID: odd\r\nAWS_SECRET_ACCESS_KEY=s\r\n'],
])('signs as %s (%#)', async (expected, config, credentials = '') => {
  const { signer, asked } = await amazon(`defaults_mode = auto\n${config}`, credentials);
  await openBytes('s3://b/k');
  expect(signer()).toBe(expected);
  expect(asked.some((url) => /^\/(latest|container)/.test(url))).toBe(config.includes('credential_source'));
});

test.each([
  [/role denied: not you/, role('denied', 'default')],
  [/a is its own source_profile/, `${role('a', 'a')}[profile a]\n${role('a', 'a')}`],
  [/no AWS profile absent/, role('a', 'absent')],
  [/needs either source_profile or credential_source/, 'role_arn = a'],
  [/uses mfa_serial.*export-credentials/, `${role('a', 'default')}mfa_serial = m`],
  [/aws sso login/, sso('unknown')],
])('never falls back on other keys: %s', async (message, config) => {
  await amazon(config, STORED);
  await expect(openBytes('s3://b/k')).rejects.toThrow(message);
});

test('the command logs in quietly, from its bundle', async () => {
  const { at, signer } = await amazon(`${role('a', 'b')}[profile b]\n${sso('work')}`);
  const info = (env) =>
    promisify(execFile)(process.execPath, ['dist/bundle/vdmount.cjs', 'info', 's3://b/k'], { env });
  const env = { ...process.env, AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: undefined };
  expect([(await info(env)).stderr, signer()]).toEqual(['', 'a-by-sso-by-work']);
  writeFileSync(at('config'), '');
  await info({ ...env, HOME: undefined, AWS_ROLE_ARN: 'pod', AWS_WEB_IDENTITY_TOKEN_FILE: at('token') });
  expect(signer()).toBe('pod-by-jwt');
});
