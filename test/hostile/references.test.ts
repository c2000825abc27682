// Every name here leads to a file that the test made, to one of its own servers, or nowhere.
import { mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { openImage } from '../../src/index.js';
import { parseName } from '../../src/sources/json-name.js';
import { parseLocation } from '../../src/sources/location.js';
import { judge } from '../../src/open/policy.js';
import { vdmount } from '../commands/in-process.js';
import { put } from '../support/containers.js';
import { expectImage, noise } from '../support/data.js';
import { faults, faultyHttp } from '../support/faulty-http.js';
import { qemuImg, run, vdmount as spawned } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { vhdx } from '../support/vhdx.js';
import { asJson, overInputs, qcow2, SIZE, withExtent, withHint } from './naming.js';

const SECRET = noise(SIZE);
const REFUSAL = /refused to open .+ pass --allow-ref \S/;

/** `case/` holds a stranger's files. Beside it lies one that is not theirs to name. */
function scene() {
  const at = scratch();
  put(at('private/secret'), SECRET);
  mkdirSync(at('case/sub'), { recursive: true });
  symlinkSync('../private/secret', at('case/link'));
  symlinkSync('../private', at('case/door'));
  return at;
}

const failureOf = (name, options = {}) =>
  openImage(name, options).then(
    (image) => image.close().then(() => ({ code: 'opened', message: '' })),
    (error) => error,
  );

async function expectRefused(name, why, options = {}) {
  const { code, message } = await failureOf(name, options);
  expect({ code, message }).toEqual({ code: 'EPERM', message: expect.stringMatching(why) });
  return message;
}

/** Serves `files` by the last part of the path, and SECRET under any other name. */
async function serving(files = {}) {
  const server = await faultyHttp(SECRET);
  server.answer = ({ request, response, serve }) => {
    const file = files[request.url.split('/').at(-1)];
    if (!file) return serve();
    if (typeof file === 'function') return file({ response });
    const bytes = Buffer.from(file);
    const [start, last] = request.headers.range.match(/\d+/g).map(Number);
    const body = bytes.subarray(start, last + 1);
    const range = `bytes ${start}-${start + body.length - 1}/${bytes.length}`;
    response.writeHead(206, { etag: '"one"', 'content-range': range }).end(body);
  };
  return server;
}

const PARTS = [
  ['a VMDK extent', withExtent],
  ['a data file', (name) => qcow2({ dataFiles: [name] })],
];
const PARENTS = [
  ['a backing name', (name) => qcow2({ name, format: 'raw' })],
  ['a stored input', (name) => overInputs([name])],
];

describe.each(PARTS)('%s', (_, naming) => {
  test('stays in its folder, however it is spelled', async () => {
    const at = scene();
    put(at('case-b/secret'), SECRET);
    const ways = ['../private/secret', 'sub/../../private/secret', 'link', 'door/secret', '../case-b/secret'];
    for (const name of [...ways, 'door/../private/secret', at('private/secret'), at('case/link')]) {
      const top = put(at('case/top'), await naming(name));
      expect(await expectRefused(top, /outside the image's folder/)).toContain(name);
    }
  });

  test('is a path, never a URL', async () => {
    const [at, server] = [scene(), await serving()];
    const secret = at('private/secret');
    const names = [`file:${secret}`, `file://${secret}`, asJson({ filename: secret }), server.url()];
    for (const name of [...names, '%2e%2e/private/secret', '..\\private\\secret', `C:\\..${secret}`]) {
      const { code } = await failureOf(put(at('case/top'), await naming(name.replaceAll('"', "'"))));
      expect(['ENOENT', 'EPERM'], name).toContain(code);
    }
    expect(server.requests).toEqual([]);
  });

  test('is opened with the flag that the refusal names, or with its folder, and no near miss', async () => {
    const at = scene();
    const top = put(at('case/top'), await naming('link'));
    const [, prefix] = /--allow-ref (\S+)$/.exec(await expectRefused(top, REFUSAL));
    for (const allowed of [prefix, at('private'), at('private/'), at('case/door')]) {
      expect((await failureOf(top, { allowRef: [allowed] })).code).toBe('opened');
    }
    for (const allowed of [at('priv'), at('private/secre'), at('case')]) {
      await expectRefused(top, REFUSAL, { allowRef: [allowed] });
    }
  });

  test('cannot hide behind links that resolve to more than the longest path', async () => {
    const at = scene();
    // Node's own removal cannot reach this deep.
    onTestFinished(() => run('rm', ['-rf', at('case')]));
    const long = 'd'.repeat(250);
    let path = 'case';
    for (let level = 0; level < 17; level++, path += '/s') {
      mkdirSync(at(path, long));
      symlinkSync(long, at(path, 's'));
    }
    symlinkSync(at('private/secret'), at(path, 'out'));
    await expectRefused(put(at('case/top'), await naming(`${'s/'.repeat(17)}out`)), /no usable name/);
  });

  test('of a remote image stays in its folder on its server', async () => {
    const at = scene();
    for (const name of ['../secret', 'sub/../../secret', '..\\secret', at('private/secret')]) {
      const server = await serving({ top: await naming(name) });
      await failureOf(server.url('case/top'));
      expect(server.requests.filter(({ url }) => !/^\/case\/(top|secret)$/.test(url))).toEqual([]);
    }
  });
});

describe.each(PARENTS)('%s', (_, naming) => {
  test('may be a disk that everyone may read, here or on a server, unless --no-refs is given', async () => {
    const [at, server] = [scene(), await serving()];
    for (const name of ['../private/secret', `file://${at('private/secret')}`, server.url()]) {
      const top = put(at('case/top'), await naming(name));
      await expectRefused(top, /refused to open .+: --no-refs/, { noRefs: true, allowRef: ['/'] });
      expect(server.requests).toEqual([]);
      await expectImage(top, SECRET);
    }
  });

  test('is nothing but a regular file', async () => {
    const at = scene();
    await run('mkfifo', [at('case/pipe')]);
    symlinkSync('pipe', at('case/alias'));
    const pipe = at('case/pipe');
    const graphs = ['file', 'host_device'].map((driver) => asJson({ file: { driver, filename: pipe } }));
    for (const name of ['pipe', 'alias', 'file:pipe', `file://${at('case/%70ipe')}`, ...graphs]) {
      await expectRefused(put(at('case/top'), await naming(name)), /not a regular file/);
    }
  });

  test('is no block device, unless the user allows it', async () => {
    const at = scene();
    const device = (await run('losetup', ['--find', '--show', '--read-only', at('private/secret')])).trim();
    onTestFinished(() => run('losetup', ['--detach', device]));
    symlinkSync(device, at('case/alias'));
    const graph = asJson({ file: { driver: 'host_device', filename: device } });
    for (const name of [device, 'alias', `file://${device}`, graph]) {
      const top = put(at('case/top'), await naming(name));
      await expectRefused(top, new RegExp(`not a regular file.+--allow-ref ${device}$`));
      await expectImage(top, SECRET, { allowRef: [device] });
    }
  });

  test('never reaches the bridge', async () => {
    const at = scene();
    const file = { driver: 'file', filename: at('private/secret') };
    for (const name of [
      `fat:${at('private')}`,
      asJson({ driver: 'raw', offset: 0, file }),
      asJson({ driver: 'qcow2', file, backing: { file } }),
      asJson({ file: { filename: `fat:${at('private')}` } }),
      asJson({ file: { filename: asJson({ file }) } }),
    ]) {
      await expectRefused(put(at('case/top'), await naming(name)), /only the QEMU bridge.+--allow-ref/);
    }
  });

  test('of a remote image names no local file and no other server', async () => {
    const [at, other] = [scene(), await serving()];
    const secret = at('private/secret');
    const files = { 'go?to=other': faults.status(302, { location: other.url() }) };
    const server = await serving(files);
    const redirector = server.url('go?to=other');
    for (const name of [
      ...[secret, `/${secret}`, `file:${secret}`, `file://${secret}`, asJson({ 'file.filename': secret })],
      ...[other.url(), other.url().toUpperCase(), `${server.origin}@${other.url().slice(7)}`, redirector],
      ...[other.url().replace('http', 'nbd'), `nbd:unix:${at('socket')}`],
      asJson({ file: { driver: 'http', url: other.url() } }),
    ]) {
      files.top = await naming(name);
      await expectRefused(server.url('top'), /refused .+ pass --allow-ref \S/);
    }
    expect(other.requests).toEqual([]);
    for (const name of [redirector, other.url('disk?signature=1')]) {
      files.top = await naming(name);
      const [, prefix] = /--allow-ref (\S+)$/.exec((await failureOf(server.url('top'))).message);
      await expectImage(server.url('top'), SECRET, { allowRef: [prefix] });
    }
  });
});

test('a redirect leads to no local file', async () => {
  const location = `file://${scene()('private/secret')}`;
  const server = await serving({ top: faults.status(302, { location }) });
  await expectRefused(server.url('top'), /refused a redirect/);
});

test('Windows paths and hints lead to nothing but regular files', async () => {
  const at = scene();
  await run('mkfifo', [at('case/pipe')]);
  const link = (path) => ({ parent_linkage: '{01010101-0101-0101-0101-010101010101}', relative_path: path });
  for (const path of ['.\\pipe', 'sub\\..\\PIPE', 'C:\\vm\\pipe', '\\\\server\\share\\pipe']) {
    await expectRefused(put(at('case/top'), vhdx(2 ** 20, {}, { link: link(path) })), /not a regular file/);
    await expectRefused(put(at('case/top'), withHint(path)), /not a regular file/);
  }
});

test('segments and split parts stay in their folder', async () => {
  const at = scene();
  symlinkSync('../private/secret', at('case/disk.001'));
  await expectRefused(put(at('case/disk.000'), SECRET), /outside the image's folder/);
});

test('a header that a guest wrote into a raw parent is not followed', async () => {
  const at = scene();
  const top = put(at('case/top'), await qcow2({ name: 'base' }));
  put(at('case/near'), SECRET);
  for (const [, naming] of [...PARENTS, ...PARTS]) {
    put(at('case/base'), await naming('near'));
    await expectRefused(top, /a guest can write any header.+--allow-ref/);
    expect((await failureOf(top, { allowRef: [at('case')] })).code).toBe('opened');
  }
});

test('formats that QEMU reads for us name their parents under the same policy', async () => {
  const at = scene();
  for (const format of ['qcow', 'qed']) {
    const name = `fat:${at('private')}`;
    await qemuImg('create', '-u', '-f', format, '-b', name, '-F', 'raw', at('case/top'), SIZE);
    await expectRefused(at('case/top'), /only the QEMU bridge/);
  }
});

test.each([
  'file:///a%00b',
  'nbd:a.test:65536',
  'nbd+unix:///?socket=%00a',
  asJson({ driver: 'file', filename: 'a\0b' }),
  asJson({ driver: 'nbd', host: 'a.test', port: 'none' }),
  asJson({ driver: 'nbd', host: 'a.test/b' }),
])('%s is no name', (name) => {
  expect(() => parseName(name)).toThrow(/no valid/);
});

test('a refusal can be pasted into a shell', async () => {
  const at = scene();
  const path = put(at("private/a b'; echo $(c)"), SECRET);
  const message = await expectRefused(put(at('case/top'), withExtent(path)), REFUSAL);
  expect(await run('sh', ['-c', `printf %s ${message.split('--allow-ref ')[1]}`])).toBe(path);
});

// Nothing is opened here: the policy only judges the names.
test.each([
  ['http://a.test/d', 'http://a.test/d/x?signature=1', true],
  ['http://a.test/d', 'http://a.test/dx', false],
  ['http://a.test/d', 'http://a.test/d/%2e%2e/x', false],
  ['http://a.test/d', 'http://a.test/d/..%2fx', false],
  ['http://a.test/d', 'http://a.test/d/..;/x', false],
  ['http://a.test/d?id=1', 'http://a.test/d?id=2', false],
  ['http://a.test', 'http://a.test.b.test/x', false],
  ['http://a.test', 'http://a.test:81/x', false],
  ['s3://pail', 's3://pail/x', true],
  ['s3://pail', 's3://pails/x', false],
  ['s3://pail/d', 's3://pail/d/../x', false],
  ['nbd://a.test', 'nbd:a.test:10809:exportname=x', true],
  ['nbd+unix:///d?socket=/s', 'nbd+unix:///d/x?socket=/s', true],
  ['nbd+unix:///d?socket=/s', 'nbd+unix:///d?socket=/s/t', false],
  ['ssh://a.test/d', 'ssh://a.test/d/x', true],
  ['ssh://a.test/d', 'ssh://a.test/d/x?host_key_check=no', false],
  ['rbd:pool', 'rbd:pool/x', true],
  ['rbd:pool', 'rbd:pool/x:conf=/c', false],
  ['fat:/d', 'fat:/d/link', false],
])('--allow-ref %s admits %s: %s', async (prefix, name, admitted) => {
  const reference = {
    from: parseLocation('http://c.test/top'),
    to: parseName(name).location,
    role: 'parent',
  };
  const checked = judge(reference, { allowRef: [prefix] }).then(({ allowed }) => allowed);
  expect(await checked.catch(({ code }) => code)).toBe(admitted || 'EPERM');
});

test('no command gets past the policy, reading or writing', async () => {
  const at = scene();
  const top = put(at('case/top'), await qcow2({ dataFiles: ['link'] }));
  const child = put(at('case/child'), await qcow2({ name: 'top', format: 'qcow2' }));
  const vmdk = put(at('case/disk.vmdk'), withExtent('link'));
  const plain = put(at('case/plain'), await qcow2());
  mkdirSync(at('mnt'));
  const commands = [
    ...[[], ['--writable'], ['--overlay', at('out')]].map((flags) => [...flags, top, at('mnt')]),
    ['--writable', vmdk, at('mnt')],
    ['--in', 'qcow2', top, at('mnt')],
    ...['info', 'map', 'measure', 'verify'].map((command) => [command, top]),
    ['check', vmdk],
    ['compare', plain, top],
    ['convert', top, at('out')],
    ['convert', '-n', '-O', 'qcow2', plain, top],
    ['create', '-b', top, '-F', 'qcow2', at('out')],
    ['commit', child],
    ['rebase', '-b', '', child],
  ];
  for (const command of commands) {
    const { code, stderr } = await (command.includes(at('mnt')) ? spawned : vdmount)(command);
    expect([code > 0, stderr], command.join(' ')).toEqual([true, expect.stringMatching(REFUSAL)]);
  }
  expect(readdirSync(at()).sort()).toEqual(['case', 'mnt', 'private']);
  expect(readFileSync(at('private/secret'))).toEqual(SECRET);
  expect((await vdmount(['map', '--no-refs', child])).stderr).toContain('--no-refs permits no parent');
  expect((await vdmount(['map', '--allow-ref', at('private'), child])).code).toBe(0);
});
