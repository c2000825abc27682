// What a stranger's image can reach, and what an overlay gives away. All files and servers are the test's own.
import { chmodSync, mkdirSync, readFileSync, rmSync, statSync, symlinkSync } from 'node:fs';
import { dirname, relative } from 'node:path';
import { gzipSync } from 'node:zlib';
import { afterEach, expect, test, vi } from 'vitest';
import { readHeader } from '../../src/formats/qcow2/metadata/header.js';
import { stateOf } from '../../src/formats/qcow2/metadata/state.js';
import { openImage } from '../../src/index.js';
import { digest } from '../../src/open/backing/stamp.js';
import { parseLocation, redactArgument } from '../../src/sources/location.js';
import { vdmount, vdmountOk } from '../commands/in-process.js';
import { descriptor } from '../formats/vmdk-builders.js';
import { put } from '../support/containers.js';
import { expectImage, noise, random } from '../support/data.js';
import { faultyHttp } from '../support/faulty-http.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { run, vdmount as spawned } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { qcow2, SIZE, withExtent, withHint } from './naming.js';

const DISK = noise(SIZE);
const naming = (name) => qcow2({ name, format: 'raw' });

afterEach(() => vi.unstubAllEnvs());

const failureOf = (name, options = {}) =>
  openImage(name, options).then(
    (image) => image.close().then(() => undefined),
    (error) => error,
  );

/** What follows has no key of the user's: as for another user, or for an overlay that holds no consent. */
const becomeAnother = (at) => vi.stubEnv('XDG_STATE_HOME', at('another'));

function withPrivateDisk() {
  const at = scratch();
  mkdirSync(at('vms'));
  chmodSync(put(at('private/base.raw'), DISK), 0o600);
  return at;
}

/** Runs the command that ends a refusal, as a shell would read it. */
async function follow(message) {
  const words = await run('sh', ['-c', `printf '%s\\n' ${message.trim().split(': vdmount ').at(-1)}`]);
  await vdmountOk(...words.trimEnd().split('\n'));
}

/** Serves DISK to the requests that `admits`. */
async function guarded(admits) {
  const server = await faultyHttp(DISK);
  server.answer = ({ request, response, serve }) =>
    admits(request) ? serve() : response.writeHead(403).end();
  server.logins = () => server.requests.filter(({ headers }) => headers.authorization).length;
  return server;
}

test('a file is opened just if it could be a disk, and is the image’s own or everybody’s', async () => {
  const at = scratch();
  const next = random(26);
  const oneOf = (...choices) => choices[next(choices.length)];
  const anyScene = () => ({
    folder: oneOf('case', 'case/sub', 'case/.sub', 'case/sub/.deep/er', 'case-b', 'other/sub'),
    name: oneOf('disk.raw', '.disk', 'a b'),
    size: oneOf(SIZE, SIZE, SIZE + 100),
    mode: oneOf(0o644, 0o640, 0o600),
    folderMode: oneOf(0o755, 0o711, 0o700),
    spelling: oneOf('absolute', 'relative', 'link'),
    role: oneOf('parent', 'extent', 'data file'),
    flag: oneOf(undefined, undefined, undefined, 'noRefs', 'allowRef'),
  });
  for (let turn = 0; turn < 200; turn++) {
    const scene = anyScene();
    const { folder, name, size, mode, folderMode, spelling, role, flag } = scene;
    rmSync(at('root'), { recursive: true, force: true });
    const path = put(at('root', folder, name), noise(size));
    chmodSync(path, mode);
    chmodSync(dirname(path), folderMode);
    mkdirSync(at('root/case'), { recursive: true });
    symlinkSync(path, at('root/case/link'));
    const named = { absolute: path, relative: relative(at('root/case'), path), link: 'link' }[spelling];
    const image =
      role === 'parent'
        ? naming(named)
        : role === 'extent'
          ? withExtent(named)
          : qcow2({ dataFiles: [named] });
    const options = { noRefs: { noRefs: true }, allowRef: { allowRef: [path] } }[flag];

    const isOwn = /^case($|\/)/.test(folder) && !`${folder}/${name}`.includes('/.');
    const isPublic = role === 'parent' && mode === 0o644 && folderMode !== 0o700;
    const opens = flag ? flag === 'allowRef' : size === SIZE && (isOwn || isPublic);
    const failure = await failureOf(put(at('root/case/top'), await image), options);
    expect(failure?.code, JSON.stringify(scene)).toBe(opens ? undefined : 'EPERM');
  }
});

test('the refusal’s command records consent, which holds for that file and that user alone', async () => {
  const at = withPrivateDisk();
  const top = put(at("vms/it's.qcow2"), await naming('../private/base.raw'));
  await follow((await failureOf(top)).message);
  await expectImage(top, DISK);

  // With the content changed, the fingerprint proves nothing.
  const changed = noise(SIZE).reverse();
  put(at('private/base.raw'), changed);
  await expectImage(top, changed, { acceptBase: true });
  chmodSync(put(at('private/other.raw'), changed), 0o600);
  const state = stateOf((await readHeader(new MemoryDisk(readFileSync(top)))).header);
  const copy = put(at('vms/deep/copy'), await qcow2({ name: '../private/base.raw', format: 'raw', state }));
  mkdirSync(at('vms/private'));
  symlinkSync(at('private/other.raw'), at('vms/private/base.raw'));
  expect((await failureOf(copy, { acceptBase: true })).code).toBe('EPERM');
  becomeAnother(at);
  expect((await failureOf(top, { acceptBase: true })).code).toBe('EPERM');
});

test('an overlay that cannot record consent is not given the command for that', async () => {
  const at = withPrivateDisk();
  const image = await naming('../private/base.raw');
  chmodSync(put(at('vms/kept'), image), 0o444);
  for (const top of [at('vms/kept'), put(at('vms/top.gz'), gzipSync(image))]) {
    const [, allowed] = /--allow-ref (\S+)$/.exec((await failureOf(top)).message);
    await expectImage(top, DISK, { allowRef: [allowed] });
  }
});

test('a fingerprint is proof for a base, and for the chain that it was taken of', async () => {
  const at = withPrivateDisk();
  await vdmountOk('create', '-b', at('private/base.raw'), at('vms/own'));
  const middle = put(at('vms/middle'), await naming(at('private/base.raw')));
  await vdmountOk('create', '--allow-ref', at('private'), '-b', middle, at('vms/top'));
  becomeAnother(at);
  await expectImage(at('vms/own'), DISK);
  await expectImage(at('vms/top'), DISK);
  expect((await failureOf(middle)).code).toBe('EPERM');

  // The samples of a stranger's own image say nothing of what lies below it.
  put(at('vms/middle'), await naming(at('private/base.raw')));
  expect((await failureOf(at('vms/top'), { acceptBase: true })).code).toBe('EPERM');
});

test('samples prove nothing of a private input that lies between them', async () => {
  const at = withPrivateDisk();
  const around = [put(at('vms/head'), noise(300 * 1024)), put(at('vms/tail'), noise(8 << 20))];
  const whole = put(
    at('vms/whole'),
    Buffer.concat([readFileSync(around[0]), Buffer.alloc(SIZE), readFileSync(around[1])]),
  );
  await vdmountOk('create', '-b', whole, at('vms/model'));
  const { content } = stateOf((await readHeader(new MemoryDisk(readFileSync(at('vms/model'))))).header).base;
  const forged = (middle) => {
    const inputs = [around[0], middle, around[1]].map((file) => ({ format: 'raw', files: [file] }));
    const state = { base: { for: digest('inputs'), content }, inputs: { inputs } };
    return qcow2({ name: 'inputs', format: 'vdmount-stack', state });
  };
  expect(
    await failureOf(put(at('vms/fair'), await forged(put(at('vms/own'), DISK))), { acceptBase: true }),
  ).toBeUndefined();
  expect((await failureOf(put(at('vms/top'), await forged(at('private/base.raw'))))).code).toBe('EPERM');
});

test.each([
  ['aaaa0001', undefined],
  ['fffffffe', 'EPERM'],
])('the CID %s is proof unless anybody could guess it', async (cid, code) => {
  const at = scratch();
  const base = put(at('private/base.vmdk'), descriptor('monolithicFlat', [`RW ${SIZE / 512} ZERO`], { cid }));
  chmodSync(base, 0o600);
  expect((await failureOf(put(at('vms/top.vmdk'), withHint(base, cid))))?.code).toBe(code);
});

test('commit writes outside the overlay’s folder only into a file that is typed', async () => {
  const at = withPrivateDisk();
  await vdmountOk('create', '-b', at('private/base.raw'), at('vms/top'));
  await run('qemu-io', ['-c', 'write -P 7 0 512', at('vms/top')]);
  const { code, stderr } = await vdmount(['commit', at('vms/top')]);
  expect([code, readFileSync(at('private/base.raw'))]).toEqual([1, DISK]);
  await follow(stderr);
  expect(readFileSync(at('private/base.raw')).subarray(0, 512)).toEqual(Buffer.alloc(512, 7));
});

test('AWS keys sign only for what the user chose, or the image can prove', async () => {
  const [at, server] = [
    scratch(),
    await guarded(({ url, headers }) => headers.authorization || url.includes('open')),
  ];
  const settings = { AWS_ENDPOINT_URL: server.origin, AWS_ACCESS_KEY_ID: 'id', AWS_SECRET_ACCESS_KEY: 'key' };
  for (const [name, value] of Object.entries(settings)) vi.stubEnv(name, value);
  await expectImage(put(at('public'), await naming('s3://pail/open')), DISK);
  const gift = put(at('gift'), await naming('s3://pail/disk'));
  const { message } = await failureOf(gift);
  expect(server.logins()).toBe(0);
  await expectImage(gift, DISK, { allowRef: ['s3://pail'] });
  await follow(message);
  await expectImage(gift, DISK);

  becomeAnother(at);
  await expectImage(gift, DISK);
  server.bytes = noise(SIZE).reverse();
  server.validators = { etag: '"two"' };
  expect((await failureOf(gift, { acceptBase: true })).code).toBe('EPERM');
});

test('a password goes to the base that the overlay was made on, and to a typed image’s own folder', async () => {
  const [at, server] = [scratch(), await guarded(({ headers }) => headers.authorization)];
  vi.stubEnv('VDMOUNT_HTTP_AUTH', 'ann:secret');
  await vdmountOk('create', '-b', server.url('disk'), at('own'));
  await expectImage(at('own'), DISK);

  const images = { '/vms/near': await naming('disk'), '/vms/far': await naming('../private/disk') };
  server.bytes = (path) => images[path] ?? DISK;
  await expectImage(server.url('vms/near'), DISK);
  expect((await failureOf(server.url('vms/far'))).code).toBe('EACCES');

  server.requests.length = 0;
  becomeAnother(at);
  expect((await failureOf(at('own'))).code).toBe('EACCES');
  expect(server.logins()).toBe(0);
});

test('the cache shows an image only what anybody could have fetched, or the image can prove', async () => {
  const [at, server] = [
    scratch(),
    await guarded(({ url, headers }) => headers.authorization || /open|sig=/.test(url)),
  ];
  const cache = ['--remote-cache', at('cache')];
  const offline = { remoteCache: at('cache'), offline: true };
  await vdmountOk('fetch', ...cache, server.url('open'));
  await vdmountOk('fetch', ...cache, put(at('signed'), await naming(server.url('lent?sv=1&sig=2'))));
  vi.stubEnv('VDMOUNT_HTTP_AUTH', 'ann:secret');
  await vdmountOk('create', '-b', server.url('disk'), at('own'));
  await vdmountOk('fetch', ...cache, at('own'));

  await expectImage(put(at('public'), await naming(server.url('open'))), DISK, offline);
  await expectImage(at('signed'), DISK, offline);
  for (const name of ['lent', 'disk']) {
    const gift = put(at('gift'), await naming(server.url(name)));
    expect((await failureOf(gift, { ...offline, offline: false })).code).toBe('EACCES');
    expect((await failureOf(gift, offline)).code).toBe('EACCES');
  }
  await expectImage(at('gift'), DISK, { ...offline, allowRef: [server.origin] });
  await follow((await failureOf(at('gift'), offline)).message);
  await expectImage(at('gift'), DISK, offline);
  becomeAnother(at);
  await expectImage(at('own'), DISK, offline);
});

test('info contacts a server that an image names only with --backing-chain', async () => {
  const [at, server] = [scratch(), await faultyHttp(DISK)];
  for (const image of [await naming(server.url()), withHint(server.url())]) {
    expect(await vdmountOk('info', put(at('top'), image))).toContain('--backing-chain');
    expect(server.requests).toEqual([]);
  }
  await vdmountOk('info', '--backing-chain', put(at('top'), await naming(server.url())));
  expect(server.requests).not.toEqual([]);
});

test('a parent that a server fails to give is not replaced by a copy', async () => {
  const base = descriptor('monolithicFlat', [`RW ${SIZE / 512} ZERO`], { cid: 'aaaa0001' });
  const server = await faultyHttp((path) => Buffer.from(path.endsWith('top') ? withHint('old/base') : base));
  for (const status of [503, 403]) {
    server.answer = ({ request, response, serve }) =>
      request.url.includes('old') ? response.writeHead(status).end() : serve();
    const { message } = await failureOf(server.url('top'), { retryFor: 0 });
    expect(
      await failureOf(server.url('top'), { parent: [/--parent (\S+)$/.exec(message)[1]] }),
    ).toBeUndefined();
  }
});

test('no command puts a password or a token into an overlay, which opens all the same', async () => {
  const [at, server] = [scratch(), await guarded(({ url }) => url.includes('T0KEN'))];
  const url = server.url('disk?id=5&token=T0KEN').replace('//', '//ann:PASSW0RD@');
  const source = put(at('source'), DISK);
  await vdmountOk('create', '-b', url, at('create'));
  await vdmountOk('create', '-u', '-b', url, '-F', 'raw', at('unchecked'), SIZE);
  await vdmountOk('convert', '-O', 'qcow2', '-B', url, source, at('convert'));
  for (const flags of [[], ['-u']]) {
    await vdmountOk('create', '-b', source, at(`rebase${flags}`));
    await vdmountOk('rebase', ...flags, '-b', url, at(`rebase${flags}`));
  }
  mkdirSync(at('mnt'));
  await spawned(['--overlay', at('mount'), url, at('mnt')]);
  await spawned(['unmount', at('mnt')]);
  for (const name of ['create', 'unchecked', 'convert', 'rebase', 'rebase-u', 'mount']) {
    expect(readFileSync(at(name), 'latin1'), name).not.toMatch(/PASSW0RD|T0KEN/);
    await expectImage(at(name), DISK);
  }
  expect(statSync(`${process.env.XDG_STATE_HOME}/vdmount/names`).mode & 0o077).toBe(0);

  becomeAnother(at);
  expect((await failureOf(at('create'))).message).toContain('--parent');
  await expectImage(at('create'), DISK, { parent: [url] });
  await expectImage(put(at('older'), await naming(url)), DISK);
});

test.each([
  ['https://ann:pa/ss@a.test/d', 'https://a.test/d'],
  ['--parent=https://ann:pa?ss@a.test/d?token=1', '--parent=https://a.test/d'],
  ['if=ftp://ann:pa#ss@a.test/d', 'if=ftp://a.test/d'],
  ['https://a.test:8443/vm@1/d', 'https://a.test:8443/vm@1/d'],
  ['rbd:pool/d:key=secret', 'rbd:pool/d'],
  ['a:b?.raw', 'a:b?.raw'],
  ['https:/user:secret@host/disk.raw', 'https:/…'],
])('%s is shown as %s', (argument, shown) => expect(redactArgument(argument)).toBe(shown));

test('an argument that is not understood is repeated without its secrets', async () => {
  const { stderr } = await spawned(['info', '--base=https://ann:PASSW0RD@a.test/d?T0KEN', 'disk']);
  expect(stderr).toMatch(/--base=https:\/\/a.test\/d'/);
});

test('a URL in the place of a local path is refused without its secrets', async () => {
  const [at, url] = [scratch(), 'https://ann:PASSW0RD@a.test/d?T0KEN'];
  const disk = put(at('disk'), DISK);
  const flags = ['--overlay', '--log-file', '--audit', '--remote-cache'].map((flag) => [
    flag,
    url,
    disk,
    at(),
  ]);
  for (const args of [[disk, url], ['unmount', url], ['status', url], ...flags]) {
    const { stderr } = await vdmount(args);
    expect(stderr, args[0]).toContain('https://a.test/d is a URL');
  }
});

test('each format that the refusal of a signed set offers shows what it promises', async () => {
  const [at, bytes] = [scratch(), await qcow2()];
  put(at('guest.dd.002'), bytes.subarray(SIZE));
  const first = put(at('guest.dd.001'), bytes.subarray(0, SIZE));
  const [[, signed], [, raw]] = (await failureOf(first)).message.matchAll(/use --in ([\w+]+)/g);
  await expectImage(first, Buffer.alloc(SIZE), { format: signed });
  await expectImage(first, bytes, { format: raw });
});

test.each(['guest.raw', 'guest.DD', 'guest.dd.001'])(
  '%s with a container’s signature opens only as the user says',
  async (name) => {
    const bytes = await qcow2();
    const path = put(scratch()(name), bytes);
    for (const command of [['map'], ['check'], ['snapshot', '-c', 'a']])
      expect((await vdmount([...command, path])).stderr).toMatch(/guest may have written.+-f qcow2.+-f raw/);
    await expectImage(path, bytes, { format: 'raw' });
    await expectImage(path, Buffer.alloc(SIZE), { format: 'qcow2' });
  },
);

test('a URL that has lost a slash is refused, without its password', () => {
  expect(() => parseLocation('http:/user:secret@host/disk.raw')).toThrow(
    /^http:\/…: a URL has two slashes after its colon$/,
  );
});
