import * as fs from 'node:fs';
import { open } from 'node:fs/promises';
import { expect, onTestFinished, test } from 'vitest';
import { metricsOf } from '../../src/cli/metrics.js';
import { mountStatus } from '../../src/daemon/control/status.js';
import { noise } from '../support/data.js';
import { faults, faultyHttp } from '../support/faulty-http.js';
import { mount } from '../support/mount.js';
import { run, until, vdmount } from '../support/run.js';
import { AWKWARD, datagrams, foreground, machine, setUp, USER } from './harness.js';

const MiB = 2 ** 20;
const checked = async (mountpoint) => (await mountStatus(mountpoint, { check: true }))[0];
const kinds = async (mountpoint) => (await checked(mountpoint)).conditions.map(({ kind }) => kind);

/** Resolves to the error's code, if there is one. */
async function io(path, use) {
  const file = await open(path, 'r+');
  return use(file)
    .then(
      () => undefined,
      ({ code }) => code,
    )
    .finally(() => file.close());
}
const readAt = (path, offset) => io(path, (file) => file.read(Buffer.alloc(4096), 0, 4096, offset));
const writeAt = (path, offset, bytes) => io(path, (file) => file.write(bytes, 0, bytes.length, offset));

const PARSE = `
import json, sys
from prometheus_client.parser import text_string_to_metric_families as families
print(json.dumps([[s.name, s.labels, s.value] for f in families(sys.stdin.read()) for s in f.samples]))`;
const parsed = async (input) => JSON.parse(await run('/usr/bin/python3', ['-c', PARSE], { input }));

test('a server that is down, refuses or has another file shows at once, and for no longer than that lasts', async () => {
  const at = setUp();
  const server = await faultyHttp(noise(8 * MiB));
  const heard = await datagrams(at('notify'));
  const args = [
    '--ephemeral',
    '--read-around',
    '0',
    '--retry-for',
    '1',
    `${server.url()}?token=SECRET`,
    at('mnt'),
  ];
  await foreground(args, at('mnt'), { env: { NOTIFY_SOCKET: at('notify') } });
  const file = at(`mnt/${(await checked(at('mnt'))).files[0]}`);
  const { answer, validators } = server;
  expect(await kinds(at('mnt'))).toEqual([]);

  for (const [fault, kind] of [
    [faults.status(503), 'server-down'],
    [faults.reset, 'server-down'],
    [faults.status(403), 'server-refusing'],
    [faults.status(404), 'server-refusing'],
    [faults.headers({ etag: '"other"' }), 'base-changed'],
  ]) {
    server.answer = fault;
    expect(await kinds(at('mnt'))).toEqual([kind]);
    server.answer = answer;
    expect(await checked(at('mnt'))).toMatchObject({ state: 'serving', conditions: [] });
  }
  await until(() => heard().some((line) => /^STATUS=Failing .*\(server-refusing\)/.test(line)));
  await until(() => /^STATUS=Serving/.test(heard().at(-1)));

  const held = [];
  server.answer = (exchange) => held.push(exchange);
  const reading = readAt(file, 3 * MiB);
  await until(() => held.length > 0);
  const [{ waitingReads }] = await mountStatus(at('mnt'));
  expect(waitingReads.count).toBeGreaterThan(0);
  expect(waitingReads.longestSeconds).toBeGreaterThan(0);
  server.answer = answer;
  for (const { serve } of held) serve();
  expect(await reading).toBeUndefined();

  server.validators = { ...validators, etag: '"new"' };
  expect(await readAt(file, 6 * MiB)).toBe('EIO');
  server.validators = validators;
  const { code, stdout } = await vdmount(['status', at('mnt')]);
  expect(code).toBe(1);
  expect(stdout).toMatch(/state +failing\n +condition +base-changed: .*changed on the server/);
  expect(stdout).toMatch(/last error +\d{4}-.*changed on the server.*\n +waiting +no reads/);
  expect(stdout + heard().join() + metricsOf([await checked(at('mnt'))])).not.toContain('SECRET');
  await vdmount(['unmount', at('mnt')]);
});

test('a local base that is changed, replaced or gone shows, and so does a deleted overlay', async () => {
  const at = setUp();
  const mountpoint = at(AWKWARD);
  fs.utimesSync(at('disk.raw'), 1000, 1000);
  await mount(['--overlay', at('o.qcow2'), at('disk.raw')], mountpoint);
  const messages = async () => (await checked(mountpoint)).conditions.map(({ message }) => message).join();
  expect((await checked(mountpoint)).overlays).toEqual([
    { location: at('o.qcow2'), size: fs.statSync(at('o.qcow2')).blocks * 512, free: expect.any(Number) },
  ]);
  fs.renameSync(at('disk.raw'), at('old.raw'));
  expect(await messages()).toContain('moved or deleted');
  fs.copyFileSync(at('old.raw'), at('disk.raw'));
  expect(await messages()).toContain('replaced');
  fs.renameSync(at('old.raw'), at('disk.raw'));
  expect(await messages()).toBe('');
  fs.writeFileSync(at('disk.raw'), 'x', { flag: 'r+' });
  expect(await messages()).toContain('changed');
  fs.rmSync(at('o.qcow2'));
  expect(await kinds(mountpoint)).toEqual(['base-changed', 'overlay-failing']);

  const { code, stdout } = await vdmount(['status', '--prometheus', mountpoint]);
  expect(code).toBe(0);
  const samples = await parsed(stdout);
  expect(samples).toContainEqual(['vdmount_healthy', { mountpoint }, 0]);
  expect(samples).toContainEqual(['vdmount_condition', { mountpoint, condition: 'base-changed' }, 1]);
  expect(samples).toContainEqual(['vdmount_condition', { mountpoint, condition: 'server-down' }, 0]);
  expect(samples).toContainEqual(['vdmount_errors_total', { mountpoint }, 0]);
});

test('metrics keep any name as text, and have one series for each place', async () => {
  const mountpoint = '/a"} 1\nb\\n';
  const twice = [
    { mountpoint, state: 'serving' },
    { mountpoint, state: 'detached' },
  ];
  expect(await parsed(metricsOf(twice))).toEqual([
    ['vdmount_healthy', { mountpoint }, 1],
    ['vdmount_info', { mountpoint, state: 'serving' }, 1],
  ]);
});

test("an overlay's full disk shows until there is room again", async () => {
  const at = setUp();
  fs.truncateSync(at('disk.raw'), 32 * MiB);
  fs.mkdirSync(at('small'));
  await run('mount', ['-t', 'tmpfs', '-o', 'size=8m', 'small', at('small')]);
  onTestFinished(() => run('umount', ['--lazy', at('small')]));
  fs.writeFileSync(at('small/other'), noise(4 * MiB));
  const { path, unmount } = await mount(['--overlay', at('small/o.qcow2'), at('disk.raw')], at('mnt'));
  let offset = 0;
  while (!(await writeAt(path('disk.dd'), offset, noise(MiB / 4)))) offset += MiB / 4;
  expect(await checked(at('mnt'))).toMatchObject({
    conditions: [{ kind: 'overlay-full' }],
    lastError: { code: 'ENOSPC' },
  });
  expect(await writeAt(path('disk.dd'), 0, noise(4096))).toBeUndefined();
  expect(await kinds(at('mnt'))).toEqual(['overlay-full']);
  fs.rmSync(at('small/other'));
  expect(await kinds(at('mnt'))).toEqual([]);
  await unmount();
});

test('reads that fail for any other reason show until the same read works', async () => {
  const at = setUp();
  const server = await faultyHttp(noise(8 * MiB));
  const cache = ['--remote-cache', at('cache'), '--read-around', '0'];
  await vdmount(['info', ...cache, server.url()]);
  await mount(['--offline', '--ephemeral', '--name', 'd', ...cache, server.url()], at('mnt'));
  expect(await readAt(at('mnt/d'), 5 * MiB)).toBe('EIO');
  expect(await kinds(at('mnt'))).toEqual(['reads-failing']);
  await vdmount(['fetch', ...cache, server.url()]);
  expect(await kinds(at('mnt'))).toEqual([]);
});

test('the user who gets the files may ask, and learns no names; unmount --all ends what it can of its own', async () => {
  const at = setUp();
  fs.chmodSync(at(), 0o755);
  const { root, user } = await machine(at);
  const mounted = await root(`
    mkdir other busy mine; chown ${USER} mine; cp disk.raw hidden.raw; chmod 644 disk.raw
    vdmount -o uid=${USER},fsname=disk --overlay hidden.qcow2 --name d --log-file hidden.log hidden.raw mnt
    vdmount mnt/d other; vdmount disk.raw busy; touch hidden.raw`);
  expect(mounted).toMatchObject({ code: 0 });
  const { code, stdout } = await user('vdmount disk.raw mine; vdmount status --json');
  expect(code).toBe(1);
  expect(stdout).not.toContain('hidden');
  expect(JSON.parse(stdout).slice(0, 4)).toMatchObject([
    { mountpoint: at('busy'), state: 'unreachable' },
    { mountpoint: at('mine'), state: 'serving' },
    { state: 'failing', conditions: [{ kind: 'base-changed' }], overlays: [{ size: expect.any(Number) }] },
    { mountpoint: at('other'), state: 'unreachable' },
  ]);
  const stranger = await root('setpriv --reuid=4242 --regid=4242 --clear-groups vdmount status --json mnt');
  expect(Object.keys(JSON.parse(stranger.stdout))).toEqual(['mountpoint', 'source', 'uid', 'state']);

  const left = 'grep " fuse.vdmount " /proc/mounts | cut -d" " -f2';
  // Root's other folders of sockets are not private to this machine.
  const all =
    '[ ! -d /tmp/vdmount-0 ] || mount -t tmpfs own /tmp/vdmount-0; TMPDIR= XDG_RUNTIME_DIR= vdmount unmount --all';
  const ended = await root(`exec 3<busy/disk.dd; ${all} || echo $?; ${left}`);
  expect(ended.stdout).toBe(`1\n${at('busy')}\n${at('mine')}\n`);
  expect(ended.stderr).toMatch(/busy: it is in use by/);
  expect(await root(`${all}; ${left}`)).toMatchObject({ code: 0, stdout: `${at('mine')}\n` });
});
