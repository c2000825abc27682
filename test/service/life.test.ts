import fs from 'node:fs';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { describe, expect, onTestFinished, test } from 'vitest';
import { socketsFor } from '../../src/daemon/control/socket.js';
import { expectBytes } from '../support/data.js';
import { mount } from '../support/mount.js';
import { CLI, qemuImg, qemuIo, run, until, vdmount } from '../support/run.js';
import { mountsUnder } from '../support/scratch.js';
import {
  AWKWARD,
  BYTES,
  datagrams,
  foreground,
  isRunning,
  printed,
  setUp,
  start,
  status,
} from './harness.js';

const title = (pid) => fs.readFileSync(`/proc/${pid}/cmdline`, 'utf8').split('\0')[0];

/** Keeps a file open in another process. */
async function hold(path) {
  const holder = start('sh', ['-c', 'exec 3<"$0"; echo; exec cat', path]);
  await until(() => holder.seen.stdout && title(holder.child.pid) === 'cat');
  return holder;
}

describe.each([
  ['on a named socket', (at) => at('notify')],
  ['on an abstract socket', (at) => `@${at()}`],
])('%s', (_, address) => {
  test('systemd hears of readiness, life and the stop, which flushes and exits 0', async () => {
    const at = setUp();
    const heard = await datagrams(address(at));
    const args = ['-f', '--overlay', at('o.qcow2'), '--writeback', at('disk.raw'), at('mnt')];
    const { child, done } = start(process.execPath, [CLI, ...args], {
      env: { NOTIFY_SOCKET: address(at), WATCHDOG_USEC: '600000' },
    });
    await until(() => heard().length > 0);
    expectBytes(fs.readFileSync(at('mnt/disk.dd')), BYTES);
    expect(heard()[0]).toMatch(/^READY=1\nSTATUS=Serving .*mnt\/disk\.dd: 0 B read/);
    await until(() => heard().some((text) => /^WATCHDOG=1$/m.test(text) && /1 MiB read/.test(text)));
    fs.writeFileSync(at('mnt/disk.dd'), Buffer.alloc(4096, 7), { flag: 'r+' });
    child.kill('SIGTERM');
    expect(await done).toMatchObject(printed(''));
    await until(() => heard().some((text) => text.includes('STOPPING=1')));
    await qemuIo(at('o.qcow2'), 'qcow2', 'read -P 7 0 4k');
    await qemuImg('check', at('o.qcow2'));
  });
});

test('the QEMU bridge gets no notify socket', async () => {
  const at = setUp();
  await qemuImg('convert', '-O', 'qed', at('disk.raw'), at('disk.qed'));
  await datagrams(at('notify'));
  const { child } = await foreground([at('disk.qed'), at('mnt')], at('mnt'), {
    env: { NOTIFY_SOCKET: at('notify') },
  });
  const [bridge] = fs.readFileSync(`/proc/${child.pid}/task/${child.pid}/children`, 'utf8').split(' ');
  expect(fs.readFileSync(`/proc/${bridge}/environ`, 'utf8')).not.toContain('NOTIFY_SOCKET');
  expect(await vdmount(['unmount', at('mnt')])).toEqual(printed(''));
});

test('status shows the chain, the view, the process and live counters', async () => {
  const at = setUp();
  const mountpoint = at(AWKWARD);
  const { path, unmount } = await mount(
    ['--out', 'vhd', '--overlay', at('o.qcow2'), at('disk.raw')],
    mountpoint,
  );
  fs.writeFileSync(path('disk.vhd'), Buffer.alloc(8192, 1), { flag: 'r+' });
  const report = JSON.parse((await vdmount(['status', '--json', mountpoint])).stdout);
  expect(report).toMatchObject({
    state: 'serving',
    view: 'vhd',
    chain: [
      { location: at('o.qcow2'), format: 'qcow2' },
      { location: at('disk.raw'), format: 'raw' },
    ],
    counters: { bytesWritten: 8192, bytesFetched: 0, cacheHits: 0, retries: 0, errors: 0 },
  });
  expect(title(report.pid)).toBe(`vdmount ${mountpoint}`);
  expect((await vdmount(['status', mountpoint])).stdout).toContain(
    `${mountpoint}\n  state       serving\n  process     ${report.pid},`,
  );

  const watch = start(process.execPath, [CLI, 'status', '--watch', mountpoint]);
  await until(() => watch.seen.stdout.includes('written     8 KiB (0 B/s)'));
  await unmount();
  expect((await watch.done).code).toBe(0);
  expect(await vdmount(['status', mountpoint])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('nothing mounted'),
  });
});

test('the control socket is private, and outlasts nonsense and other versions', async () => {
  const at = setUp();
  const { unmount } = await mount([at('disk.raw')], at('mnt'));
  const [socket] = socketsFor(at('mnt'), [0]);
  expect(fs.statSync(socket.replace(/[^/]*$/, '')).mode & 0o777).toBe(0o700);
  async function reply(text) {
    const client = connect(socket).on('error', () => {});
    client.write(text);
    return Buffer.concat(await client.toArray().catch(() => [])).toString();
  }
  expect(await reply('{"version":2,"command":"stop"}\n')).toBe('{"version":1}\n');
  expect(await reply('{"version":1,"command":"constructor"}\n')).toBe('{"version":1}\n');
  for (const text of ['null\n', 'stop\n', 'x'.repeat(5000)]) expect(await reply(text)).toBe('');
  await unmount();
  expect(socketsFor(at('mnt'), [0])).toEqual([]);
});

test('unmount names who is busy; after --lazy the old mount serves on and blocks no new one', async () => {
  const at = setUp();
  await mount([at('disk.raw')], at('mnt'));
  const { pid } = await status(at('mnt'));
  const { child } = await hold(at('mnt/disk.dd'));
  expect(await vdmount(['unmount', at('mnt')])).toMatchObject({
    code: 1,
    stderr: `vdmount: ${at('mnt')}: it is in use by cat (process ${child.pid}); close that, or pass --lazy\n`,
  });
  expect(await vdmount(['unmount', '--lazy', at('mnt')])).toEqual(printed(''));
  await (await mount([at('disk.raw')], at('mnt'))).unmount();
  expect(await status(at('mnt'))).toMatchObject({ state: 'detached', pid });
  expectBytes(fs.readFileSync(`/proc/${child.pid}/fd/3`), BYTES);
  child.kill();
  await until(() => !isRunning(pid), 'the old process to end');
});

test('unmount ends a mount that a bind mount would keep alive, unless that is in use', async () => {
  const at = setUp();
  fs.mkdirSync(at('copy'));
  const { unmount } = await mount(['--overlay', at('o.qcow2'), at('disk.raw')], at('mnt'));
  await run('mount', ['--bind', at('mnt'), at('copy')]);
  await unmount();
  await qemuImg('check', at('o.qcow2'));

  await run('umount', ['-c', '-i', at('copy')]);
  await mount([at('disk.raw')], at('mnt'));
  await run('mount', ['--bind', at('mnt'), at('copy')]);
  await hold(at('copy/disk.dd'));
  await expect(unmount()).rejects.toThrow(/in use through another mount by cat/);
  expectBytes(fs.readFileSync(at('copy/disk.dd')), BYTES);
});

test('a killed mount is stale, and unmount or the next mount clears it and says so', async () => {
  const at = setUp();
  const args = ['--overlay', at('o.qcow2'), at('disk.raw'), at('mnt')];
  async function kill() {
    const { pid } = await status(at('mnt'));
    process.kill(pid, 'SIGKILL');
    await until(() => !isRunning(pid));
  }
  const cleared = { code: 0, stderr: expect.stringMatching(/cleared the stale mount .* was killed/) };
  await mount(args.slice(0, -1), at('mnt'));
  fs.writeFileSync(at('mnt/disk.dd'), 'kept', { flag: 'r+' });
  await kill();
  expect((await status(at('mnt'))).state).toBe('stale');
  expect(await vdmount(args)).toMatchObject(cleared);
  expect(fs.readFileSync(at('mnt/disk.dd')).toString('latin1', 0, 4)).toBe('kept');
  await hold(at('mnt/disk.dd'));
  await kill();
  expect(await vdmount(['unmount', at('mnt')])).toMatchObject(cleared);
  expect([...mountsUnder(at()), ...socketsFor(at('mnt'), [0])]).toEqual([]);
});

test('a mount waits for the process that a plain umount left closing', async () => {
  const at = setUp();
  const args = ['--overlay', at('o.qcow2'), at('disk.raw'), at('mnt')];
  await mount(args.slice(0, -1), at('mnt'));
  const { pid } = await status(at('mnt'));
  process.kill(pid, 'SIGSTOP');
  await run('umount', ['-c', '-i', at('mnt')]);
  const next = vdmount(args);
  await until(() => socketsFor(at('mnt'), [0]).length === 2).finally(() => process.kill(pid, 'SIGCONT'));
  expect(await next).toEqual(printed(''));
});

test("a background mount lets go of the caller's folder and streams, and relative paths still work", async () => {
  const at = setUp();
  const name = `${'long '.repeat(50)}/${'deep '.repeat(50)}`;
  fs.mkdirSync(at(name), { recursive: true });
  const args = ['--overlay', 'o.qcow2', '--log-file', 'log', 'disk.raw', name];
  expect(await vdmount(args, { cwd: at() })).toEqual(printed(''));
  const { pid } = await status(at(name));
  const held = ['cwd', 'fd/0', 'fd/1', 'fd/2'].map((link) => fs.readlinkSync(`/proc/${pid}/${link}`));
  expect(held).toEqual(['/', '/dev/null', '/dev/null', '/dev/null']);
  expect(title(pid)).toBe(`vdmount ${at(name)}`);
  await vdmount(['unmount', at(name)]);
  expect(fs.readFileSync(at('log'), 'utf8')).toMatch(
    /Z info .*: mounted .*o\.qcow2 as disk\.dd\n.*unmounted/,
  );

  const { child, done } = await foreground([at('disk.raw'), '.'], at(name), { cwd: at(name) });
  expect(title(child.pid)).toBe(`vdmount ${at(name)}`);
  child.kill();
  expect((await done).code).toBe(0);
});

test.each([['-f'], ['mount']])('a signal during start-up (%s) leaves nothing behind', async (how) => {
  const at = setUp();
  const silent = createServer((socket) => socket.on('error', () => {}).resume());
  await once(silent.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void silent.close());
  const url = `http://127.0.0.1:${silent.address().port}/disk.raw`;
  const { child, done } = start(process.execPath, [CLI, how, '--overlay', at('o.qcow2'), url, at('mnt')]);
  await once(silent, 'connection');
  const { pid, state } = await status(at('mnt'));
  expect(state).toBe('starting');
  child.kill('SIGINT');
  expect((await done).signal).toBe('SIGINT');
  await until(() => !isRunning(pid));
  expect([...mountsUnder(at()), ...socketsFor(at('mnt'), [0])]).toEqual([]);
  expect(fs.readdirSync(at()).sort()).toEqual(['disk.raw', 'mnt']);
});

test('an uncaught exception is logged, and ends the mount in order', async () => {
  const at = setUp();
  fs.writeFileSync(at('bug.cjs'), `process.on('SIGUSR2', () => { throw new Error('a bug'); });`);
  const args = ['--overlay', at('o.qcow2'), at('disk.raw'), at('mnt')];
  const { child, done } = await foreground(args, at('mnt'), { node: ['--require', at('bug.cjs')] });
  await hold(at('mnt/disk.dd'));
  child.kill('SIGUSR2');
  expect(await done).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/internal error: Error: a bug\n +at /),
  });
  expect(mountsUnder(at())).toEqual([]);
  await qemuImg('check', at('o.qcow2'));
});
