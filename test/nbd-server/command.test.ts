// `vdmount serve` as a process: its start, the commands that name it, and its end.
import fs from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { serveImage } from '../../src/index.js';
import { datagrams, isRunning, start, status } from '../service/harness.js';
import { expectBytes } from '../support/data.js';
import { connected, request } from '../support/nbd-client.js';
import { CLI, qemuImg, qemuIo, until, vdmount, vdmountOk } from '../support/run.js';
import { BYTES, copyOf, setUp } from './support.js';

const endsWithTest = (pid) => onTestFinished(() => void (isRunning(pid) && process.kill(pid, 'SIGKILL')));

test('a server has the status, the jobs, the audit trail and the end of a mount, and no FUSE', async () => {
  const at = setUp();
  const inFolder = (...args) => vdmount(args, { cwd: at() });
  const started = await inFolder('serve', '--overlay=top.qcow2', '--audit=audit', '--socket=s', 'disk.raw');
  const uri = `nbd+unix:///?socket=${at('s')}`;
  expect(started).toEqual({ code: 0, stdout: `${uri}\n`, stderr: '' });
  const { pid } = await status(at('s'));
  endsWithTest(pid);
  expect(fs.readFileSync(`/proc/${pid}/maps`, 'utf8')).not.toMatch(/libfuse|fuse-linux/);

  await vdmountOk('bitmap', '--add', at('s'), 'b');
  await vdmountOk('snapshot', '-c', 'before', at('s'));
  await qemuIo(uri, 'raw', 'write -P 5 0 1k');
  await vdmountOk('backup', '--bitmap=b', at('s'), at('backup.qcow2'));
  await qemuImg('compare', '-F', 'raw', at('backup.qcow2'), uri);
  const client = await connected(at('s'));
  expect((await inFolder('status', 's')).stdout).toMatch(
    /state +serving\n.*exports +disk.dd\n.*clients +1\n/s,
  );
  expect((await inFolder('unmount', 's')).stderr).toContain('it is in use by a client');

  await vdmountOk('unmount', '--lazy', uri);
  expect([fs.existsSync(at('s')), (await status(at('s'))).state]).toEqual([false, 'detached']);
  client.send(request(1, 1, 1024, 1), [1, 6]);
  await client.reply();
  client.socket.destroy();
  await until(() => !isRunning(pid), 'the server to end');
  await qemuIo(at('top.qcow2'), 'qcow2', 'read -P 5 0 1k', 'read -P 6 1k 1');
  expect(await qemuImg('snapshot', '-l', at('top.qcow2'))).toContain('before');
  const events = fs
    .readFileSync(at('audit'), 'utf8')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line).event);
  expect([events[0], events.includes('connect'), events.at(-1)]).toEqual(['mount', true, 'unmount']);
});

test('after a kill, the next server takes the socket and has every acknowledged write', async () => {
  const at = setUp();
  const options = { socket: at('s'), overlay: at('top.qcow2') };
  const first = await serveImage(at('disk.raw'), options);
  endsWithTest(first.pid);
  const client = await connected(at('s'));
  client.send(request(1, 1, 0, 4096), Buffer.alloc(4096, 3));
  await client.reply();
  process.kill(first.pid, 'SIGKILL');
  await client.hungUp();
  const second = await serveImage(at('disk.raw'), options);
  endsWithTest(second.pid);
  expectBytes(await copyOf(second.uri), Buffer.from(BYTES).fill(3, 0, 4096));
  await second.close();
  expect(fs.existsSync(at('s'))).toBe(false);
});

test('a server on TCP is named by its address', async () => {
  const at = setUp();
  const { uri, exports, pid } = await serveImage(at('disk.raw'), { listen: '127.0.0.1:0', ephemeral: true });
  endsWithTest(pid);
  const address = `localhost:${new URL(uri).port}`;
  await qemuIo(uri, 'raw', 'write -P 1 0 512');
  await vdmountOk('convert', address, at('copy.raw'));
  expectBytes(fs.readFileSync(at('copy.raw')), Buffer.from(BYTES).fill(1, 0, 512));
  await expect(serveImage(at('disk.raw'), { listen: address })).rejects.toThrow('address already in use');
  await vdmountOk('unmount', address);
  expect(exports).toEqual(['disk.dd']);
  await until(() => !isRunning(pid), 'the server to end');
});

test('systemd hands over the socket, and a configuration file says the rest', async () => {
  const at = setUp();
  fs.writeFileSync(at('a.conf'), 'image = disk.raw\noverlay = top.qcow2\n');
  const told = await datagrams(at('notify'));
  const words = ['-l', at('s'), '-E', `NOTIFY_SOCKET=${at('notify')}`, process.execPath, CLI];
  const { child, done } = start('systemd-socket-activate', [...words, 'serve', '--config', at('a.conf')]);
  await until(() => fs.existsSync(at('s')), 'the socket');
  await qemuIo(`nbd+unix:///?socket=${at('s')}`, 'raw', 'write -P 2 0 512');
  await until(() => told().join().includes('READY=1'), 'the notice');
  await connected(at('s'));
  expect(await status(at('s'))).toMatchObject({ state: 'serving', pid: child.pid });
  child.kill();
  expect((await done).code).toBe(0);
  expect(fs.existsSync(at('s'))).toBe(true);
  await qemuIo(at('top.qcow2'), 'qcow2', 'read -P 2 0 512');
});

test.each([
  [{}, 'say where to listen'],
  [{ socket: 's', listen: '127.0.0.1:0' }, 'say where to listen'],
  [{ listen: '10809' }, 'a host and a port'],
  [{ socket: 's', out: 'vdi' }, '--out is only for a mount'],
  [{ socket: 's', mountOptions: ['allow_other'] }, '-o is only for a mount'],
  [{ socket: 's', tlsPsk: 'keys', insecure: true }, 'choose one of'],
])('%j is refused', async (options, reason) => {
  await expect(serveImage('absent.raw', options)).rejects.toThrow(reason);
});
