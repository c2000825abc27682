import { once } from 'node:events';
import { spawn } from 'node:child_process';
import {
  copyFileSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  statSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { createServer } from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import { MiB } from '../../src/base/units.js';
import { expectImage, noise } from '../support/data.js';
import { mount } from '../support/mount.js';
import { nginx } from '../support/nginx.js';
import { CLI, qemuImg, qemuIo, run, until, vdmount, vdmountOk } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const DAV = 'dav_methods PUT DELETE; create_full_put_path on; client_max_body_size 0;';
const base = noise(8 * MiB);
const changed = Buffer.from(base)
  .fill(7, MiB, 3 * MiB)
  .fill(0, 4 * MiB, 5 * MiB);

/** An archive with a base, and an overlay on that, or on a `local` copy of it. */
async function setUp({ local = false, config = DAV, auth = '' } = {}) {
  const at = scratch();
  mkdirSync(at('archive'));
  writeFileSync(at('archive/base.raw'), base);
  writeFileSync(at('base.raw'), base);
  const server = await nginx(at('archive'), { config, auth });
  const overlay = at('changes.qcow2');
  const backing = local ? 'base.raw' : server.url('base.raw?token=secret');
  await qemuImg('create', '-f', 'qcow2', '-b', backing, '-F', 'raw', overlay);
  await qemuIo(overlay, 'qcow2', 'write -P 7 1M 2M', 'write -z 4M 1M');
  return { at, server, overlay, target: server.url('new.qcow2') };
}

async function expectRefusal(args, message) {
  const { code, stderr } = await vdmount(['publish', ...args]);
  expect(stderr).toMatch(message);
  expect(code).not.toBe(0);
}

/** Takes PUT straight into its files. `onData` sees each request as its body arrives. */
async function plainServer(files, onData) {
  const server = createServer((request, response) => {
    const { method, url, headers } = request;
    if (method === 'PUT') {
      files.set(url, Buffer.alloc(0));
      request.on('data', (chunk) => {
        files.set(url, Buffer.concat([files.get(url), chunk]));
        onData(request);
      });
      return request.on('end', () => response.writeHead(201).end());
    }
    if (!files.has(url)) return response.writeHead(404).end();
    if (method === 'DELETE') return response.writeHead(files.delete(url) && 204).end();
    const file = files.get(url);
    if (method === 'HEAD') return response.writeHead(200, { 'content-length': file.length }).end();
    const [first, last] = headers.range.match(/\d+/g).map(Number);
    const part = file.subarray(first, last + 1);
    const range = `bytes ${first}-${first + part.length - 1}/${file.length}`;
    response.writeHead(206, { 'content-range': range, 'content-length': part.length, etag: '"1"' }).end(part);
  }).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close().closeAllConnections());
  await once(server, 'listening');
  return `http://127.0.0.1:${server.address().port}/new.qcow2`;
}

test('only the changes go to the server, on a relative base, and nothing is replaced unasked', async () => {
  const { at, server, overlay } = await setUp();
  const [target, file] = [server.url('variants/new.qcow2'), at('archive/variants/new.qcow2')];
  mkdirSync(at('tmp'));
  const { stdout, stderr } = await vdmount(['publish', overlay, target], { env: { TMPDIR: at('tmp') } });
  expect(stderr).toBe('');
  expect(stdout).toContain('on the base ../base.raw');
  expect(readdirSync(at('tmp'))).toEqual([]);
  expect(statSync(file).size).toBeLessThan(MiB / 2);
  expect(readFileSync(file, 'latin1')).not.toMatch(/secret|127\.0\.0\.1/);
  await expectImage(target, changed);
  await qemuImg('check', file);
  await qemuImg('compare', overlay, target);

  await expectRefusal([overlay, target], /exists already.*--force/);
  await expectRefusal(['--force', overlay, server.url('base.raw')], /part of the input/);
  expect(server.requests().filter(({ method }) => method === 'PUT')).toHaveLength(1);
  await vdmountOk('publish', '--force', overlay, target);

  writeFileSync(at('archive/base.raw'), Buffer.from(base).fill(1, 300_000, 300_001));
  utimesSync(at('archive/base.raw'), 1, 1);
  expect((await vdmount(['compare', target, target])).stderr).toMatch(/its base .* was replaced/);
});

test("work on a local copy is published on the server's base, if that is the same disk", async () => {
  const { at, server, overlay } = await setUp({ local: true, auth: 'ann:secret' });
  const folder = server.url('').replace('//', '//ann:secret@');
  await expectRefusal([overlay, `${folder}sub/`], /Copy it to .*\/sub\/base.raw, or .* --base/);
  await vdmountOk('publish', '--base', '../base.raw', overlay, `${folder}sub/`);
  await expectImage(`${folder}sub/changes.qcow2`, changed);
  expect(readFileSync(at('archive/sub/changes.qcow2'), 'latin1')).not.toContain('secret');

  writeFileSync(at('archive/base.raw'), Buffer.from(base).fill(1, 300_000, 300_001));
  await expectRefusal([overlay, folder], /holds another disk than the overlay's base/);
  expect(readdirSync(at('archive'))).toEqual(['base.raw', 'sub']);
});

test("a running mount goes into a folder, on that folder's copy of the base", async () => {
  const { at, overlay } = await setUp({ local: true });
  mkdirSync(at('mnt'));
  await mount(['--writable', overlay], at('mnt'));
  await vdmountOk('publish', at('mnt'), at('archive'));
  const file = at('archive/changes.qcow2');
  expect(await qemuImg('info', file)).toContain('backing file: base.raw');
  await expectImage(file, changed);
  await expectRefusal([at('mnt'), file], /exists already/);
  await expectRefusal(['--force', at('mnt'), at('archive/base.raw')], /a copy of the base/);
  await vdmountOk('publish', '--force', at('mnt'), file);
  expect(readdirSync(at('archive'))).toEqual(['base.raw', 'changes.qcow2']);
});

test('changes of many megabytes arrive whole', async () => {
  const { at, overlay, target } = await setUp();
  writeFileSync(at('noise'), noise(base.length, 2));
  await qemuIo(overlay, 'qcow2', `write -s ${at('noise')} 0 8M`);
  await vdmountOk('publish', overlay, target);
  await expectImage(target, noise(base.length, 2));
});

test('a mount follows the profile beside a published image, and asks for no other', async () => {
  const { at, server, overlay, target } = await setUp();
  await vdmountOk('publish', overlay, server.url('plain.qcow2'));
  const boot = `file ${base.length} base.raw\n${5 * MiB} ${2 * MiB}\n`;
  writeFileSync(`${overlay}.profile`, `vdmount-profile 1\nfile 5 private.iso\n0 5\n${boot}`);
  await vdmountOk('publish', overlay, target);
  expect(readFileSync(at('archive/new.qcow2.profile'), 'utf8')).toBe(`vdmount-profile 1\n${boot}`);

  let seen = server.requests().length;
  const fetched = (name) =>
    server
      .requests()
      .slice(seen)
      .filter(({ path }) => path.endsWith(name));
  for (const name of ['plain', 'new']) mkdirSync(at(name));
  await mount(['--read-around', '0', server.url('plain.qcow2')], at('plain'));
  expect(fetched('.profile')).toEqual([]);
  seen = server.requests().length;
  await mount(['--read-around', '0', target], at('new'));
  await until(
    () => fetched('base.raw').reduce((sum, { bytes }) => sum + bytes, 0) >= 2 * MiB,
    'the prefetch',
  );
});

test('a boot that was recorded under any name is published, during the mount and after it', async () => {
  const { at, server } = await setUp();
  const flags = ['--overlay', at('own.qcow2'), '--record-profile', at('boot'), server.url('base.raw')];
  const { path, unmount } = await mount(flags, at('mnt'));
  await run('dd', [`if=${path('base.dd')}`, 'of=/dev/null', 'bs=1M', 'skip=5', 'count=1']);
  await vdmountOk('publish', at('mnt'), server.url('live.qcow2'));
  await unmount();
  await vdmountOk('publish', at('own.qcow2'), server.url('later.qcow2'));
  for (const name of ['live', 'later'])
    expect(readFileSync(at(`archive/${name}.qcow2.profile`), 'utf8')).toContain(`\n${5 * MiB} `);
});

test('a server that takes no PUT, and an encrypted base, are refused', async () => {
  const { at, overlay, target } = await setUp({ local: true, config: '' });
  await expectRefusal([overlay, target], /405.*must allow PUT/);
  writeFileSync(at('key'), 'word');
  const secret = ['--object', `secret,id=key,file=${at('key')}`];
  const aes = 'encrypt.format=aes,encrypt.key-secret=key';
  await qemuImg('create', ...secret, '-f', 'qcow2', '-o', aes, at('secret.qcow2'), '8M');
  await qemuImg('rebase', '-u', '-b', 'secret.qcow2', '-F', 'qcow2', overlay);
  copyFileSync(at('secret.qcow2'), at('archive/secret.qcow2'));
  await expectRefusal(['--key-file', at('key'), overlay, at('archive')], /it is encrypted/);
});

test('an interrupt leaves no half object, and one that reads back wrong is removed', async () => {
  const { at, overlay } = await setUp({ local: true });
  const files = new Map([['/base.raw', base]]);
  const spoiling = await plainServer(files, ({ url }) => files.get(url).fill(1, 100, 101));
  await expectRefusal([overlay, spoiling], /differs from what was sent, so it was removed/);
  expect([...files.keys()]).toEqual(['/base.raw']);

  writeFileSync(at('noise'), noise(MiB, 2));
  await qemuIo(overlay, 'qcow2', `write -s ${at('noise')} 0 8M`);
  let condition;
  const stalling = await plainServer(files, (request) => {
    condition = request.pause().headers['if-none-match'];
    child.kill('SIGINT');
  });
  const child = spawn(process.execPath, [CLI, 'publish', overlay, stalling], { stdio: 'ignore' });
  expect(await once(child, 'exit')).toEqual([130, null]);
  expect(condition).toBe('*');
  expect([...files.keys()]).toEqual(['/base.raw']);
});
