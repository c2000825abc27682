// The Debian package's launcher, on this checkout and this Node.
import fs from 'node:fs';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { launcherForCheckout } from '../../packaging/launcher.js';
import { helperScript } from '../../src/cli/system/units.js';
import { socketsFor } from '../../src/daemon/control/socket.js';
import { expectBytes, sha256 } from '../support/data.js';
import { attempt, qemuImg, qemuIo, run, until, vdmount } from '../support/run.js';
import { mountsUnder } from '../support/scratch.js';
import { BYTES, isRunning, machine, printed, setUp, start, status } from './harness.js';

const folder = fs.mkdtempSync(join(tmpdir(), 'vdmount-test-launcher'));
let launcher;
beforeAll(() => void (launcher = launcherForCheckout(folder)));
afterAll(() => fs.rmSync(folder, { recursive: true }));

const childOf = (pid) => Number(fs.readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8'));
const sessionOf = (pid) =>
  Number(/.*\) \S+ \d+ \d+ (\d+)/s.exec(fs.readFileSync(`/proc/${pid}/stat`, 'utf8'))[1]);

/** The environment in which each start of Node adds a character to the file `starts`. */
function counting(at) {
  fs.writeFileSync(at('count.cjs'), `require('fs').appendFileSync(${JSON.stringify(at('starts'))}, '.');`);
  return { NODE_OPTIONS: `--require ${at('count.cjs')}` };
}

test("a mount starts Node once, and lets go of the caller's pipes, files, folder and session", async () => {
  const at = setUp();
  const name = `${'long '.repeat(50)}/${'deep '.repeat(50)}`;
  fs.mkdirSync(at(name), { recursive: true });
  const script = `said=$("$0" --config <(echo overlay = "$PWD/o.qcow2") --log-file /dev/stderr disk.raw "$1" 2>&1 7>&1 9>lock)
    echo "$said"; flock --nonblock lock true`;
  const result = await attempt('bash', ['-ec', script, launcher, name], { cwd: at(), env: counting(at) });
  expect(result).toEqual(printed(expect.stringMatching(/^\S+ info .*: mounted .*o\.qcow2 as disk\.dd\n$/)));
  expect(fs.readFileSync(at('starts'), 'utf8')).toBe('.');

  const { pid } = await status(at(name));
  const held = ['cwd', 'fd/0', 'fd/1', 'fd/2'].map((link) => fs.readlinkSync(`/proc/${pid}/${link}`));
  expect(held).toEqual(['/', '/dev/null', '/dev/null', '/dev/null']);
  expect(sessionOf(pid)).toBe(pid);
  expect(fs.readFileSync(`/proc/${pid}/cmdline`, 'utf8').split('\0')[0]).toBe(`vdmount ${at(name)}`);
  fs.writeFileSync(at(name, 'disk.dd'), Buffer.alloc(4096, 7), { flag: 'r+' });
  expect(await attempt(launcher, ['unmount', at(name)])).toEqual(printed(''));
  await qemuIo(at('o.qcow2'), 'qcow2', 'read -P 7 0 4k');
  await until(() => !isRunning(pid));
});

test('failures have the same message and exit code as without the launcher', async () => {
  const at = setUp();
  for (const [code, ...args] of [
    [1, 'absent.raw', 'mnt'],
    [1, '--log-format', 'json', 'absent.raw', 'mnt'],
    [2, '--out', 'iso', 'disk.raw', 'mnt'],
    [2, '--log-file', 'disk.raw', 'disk.raw', 'mnt'],
  ]) {
    const both = await Promise.all([attempt(launcher, args, { cwd: at() }), vdmount(args, { cwd: at() })]);
    const [ours, plain] = both.map((each) => ({
      ...each,
      stderr: each.stderr.replace(/"(time|pid)":[^,]*/g, ''),
    }));
    expect(ours).toEqual({ ...plain, code });
  }
});

test("the caller's pipes are left blocking", async () => {
  const at = setUp();
  const script = `: | { "$0" disk.raw mnt; grep -h flags /proc/self/fdinfo/[01]; } | cat`;
  expect(await run('sh', ['-c', script, launcher], { cwd: at() })).toBe('flags:\t00\nflags:\t01\n');
});

test('a mount in the foreground is the very process that was started', async () => {
  const at = setUp();
  const { child, done } = start(launcher, ['-f', at('disk.raw'), at('mnt')]);
  await until(async () => mountsUnder(at('mnt')).length > 0 && (await status(at('mnt'))).state === 'serving');
  expect((await status(at('mnt'))).pid).toBe(child.pid);
  child.kill();
  expect(await done).toMatchObject(printed(''));
});

test.each([
  ['SIGINT', 'launcher', { signal: 'SIGINT', stderr: '' }],
  ['SIGKILL', 'launcher', { signal: 'SIGKILL', stderr: '' }],
  ['SIGTERM', 'mount', { code: 1, stderr: "vdmount: the mount's process ended early (SIGTERM)\n" }],
])('%s to the %s during start-up leaves nothing behind', async (signal, whom, outcome) => {
  const at = setUp();
  const silent = createServer((socket) => socket.on('error', () => {}).resume());
  await once(silent.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void silent.close());
  const url = `http://127.0.0.1:${silent.address().port}/disk.raw`;
  const { child, done } = start(launcher, ['--overlay', at('o.qcow2'), url, at('mnt')]);
  await once(silent, 'connection');
  const pid = childOf(child.pid);
  process.kill(whom === 'mount' ? pid : child.pid, signal);
  expect(await done).toMatchObject(outcome);
  await until(() => !isRunning(pid));
  expect([...mountsUnder(at()), ...socketsFor(at('mnt'), [0])]).toEqual([]);
  expect(fs.readdirSync(at()).sort()).toEqual(['disk.raw', 'mnt']);
});

test('on a terminal it asks for a passphrase and names the file, and the mount outlives the terminal', async () => {
  const at = setUp();
  const secret = ['--object', 'secret,id=key,data=sesame', '-o', 'encrypt.format=aes,encrypt.key-secret=key'];
  // A disk of nothing but noise would pass for a wrong passphrase.
  fs.appendFileSync(at('disk.raw'), Buffer.alloc(512, 1));
  await qemuImg('convert', '-O', 'qcow2', ...secret, at('disk.raw'), at('disk.qcow2'));
  async function asked() {
    const line = `sh -c 'echo $$ >pid; exec "$0" disk.qcow2 mnt' '${launcher}'; echo "exit $?"; stty -a`;
    const terminal = start('script', ['-qfc', `set -m; ${line}`, '/dev/null'], {
      cwd: at(),
      env: { SHELL: '/bin/sh' },
    });
    await until(() => terminal.seen.stdout.includes('Passphrase for'), 'the prompt');
    return terminal;
  }

  const killed = await asked();
  process.kill(Number(fs.readFileSync(at('pid'), 'utf8')), 'SIGTERM');
  expect((await killed.done).stdout).toMatch(/exit 143.* echo /s);

  const answered = await asked();
  answered.child.stdin.write('sesame\r');
  const { stdout } = await answered.done;
  expect(stdout).toContain(`${at('mnt/disk.dd')}\r\nexit 0`);
  expect(stdout).not.toContain('sesame');
  expectBytes(fs.readFileSync(at('mnt/disk.dd')), fs.readFileSync(at('disk.raw')));
  const held = (await attempt('ls', ['-l', `/proc/${(await status(at('mnt'))).pid}/fd`])).stdout;
  expect(held).toContain('/dev/fuse');
  expect(held).not.toContain('/dev/pts');
});

test("mount(8)'s helper starts Node once, and keeps its exit codes", async () => {
  const at = setUp();
  const { root, path } = await machine(at);
  const command = ['env', `NODE_OPTIONS=${counting(at).NODE_OPTIONS}`, launcher];
  fs.writeFileSync(path('/usr/sbin/mount.vdmount'), helperScript(command, 'mount-helper'), { mode: 0o755 });
  const script =
    'mount -t vdmount disk.raw mnt; sha256sum <mnt/disk.dd; grep -c helper=vdmount /run/mount/utab';
  expect(await root(`${script}; cat starts; vdmount unmount mnt`)).toEqual(
    printed(`${sha256(BYTES)}  -\n1\n.`),
  );
  expect((await root('mount -t vdmount absent mnt')).code).toBe(32);
});

test('an NBD server goes into the background, or takes the socket that systemd hands it', async () => {
  const at = setUp();
  const uri = await run(launcher, ['serve', '--socket', at('own'), at('disk.raw')]);
  await qemuImg('compare', '-f', 'raw', '-F', 'raw', uri.trim(), at('disk.raw')).finally(() =>
    run(launcher, ['unmount', at('own')]),
  );
  const { child } = start('systemd-socket-activate', ['-l', at('s'), launcher, 'serve', at('disk.raw')]);
  await until(() => fs.existsSync(at('s')), 'the socket');
  await qemuImg('compare', '-f', 'raw', '-F', 'raw', `nbd:unix:${at('s')}`, at('disk.raw'));
  expect((await status(at('s'))).pid).toBe(child.pid);
  await run(launcher, ['unmount', at('s')]);
});
