// The contenders. Each is a name and a `start` that gives the file to read, the process, and `stop`.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { image, overlay } from './images.js';
import { run, until, VDMOUNT } from './tools.js';

const stops = new Set();

/** The last one first, since it may be using an earlier one. */
export async function stopAll() {
  for (const stop of [...stops].reverse()) await stop().catch(console.error);
}

function isMounted(path) {
  return readFileSync('/proc/mounts', 'utf8').includes(` ${resolve(path)} `);
}

function running(pid, end) {
  async function stop() {
    stops.delete(stop);
    await end();
    await until(() => !commandOf(pid), 'the server to end');
    for (const written of ['fresh.qcow2', 'fresh.cache']) rmSync(written, { force: true });
  }
  stops.add(stop);
  return { pid, stop, isRunning: () => commandOf(pid) !== '' };
}

/** Empty once the process has ended. */
function commandOf(pid) {
  try {
    return readFileSync(`/proc/${pid}/cmdline`, 'utf8');
  } catch {
    return '';
  }
}

export async function launch([program, ...args], ready, end) {
  const child = spawn(program, args, { stdio: ['ignore', 'ignore', 'pipe'] });
  let errors = '';
  child.stderr.on('data', (text) => (errors += text));
  const ended = once(child, 'exit');
  const server = running(child.pid, () => Promise.all([end(child), ended]));
  await until(() => {
    if (child.exitCode !== null) throw new Error(`${program} failed: ${errors}`);
    return ready();
  }, program);
  return server;
}

export const unmounting = (path) => () =>
  until(() => run('fusermount3', '-u', path).catch(() => !isMounted(path)), 'the unmount');

/** A command that mounts a folder and leaves a process behind, which is known by the folder's path. */
async function inFolder(command) {
  const folder = resolve('mnt');
  mkdirSync(folder, { recursive: true });
  await run(...command, folder);
  const pid = readdirSync('/proc').find((name) => /^\d+$/.test(name) && commandOf(name).includes(folder));
  const [disk] = readdirSync(folder).filter((name) => !/\.(info|vmdk)$/.test(name));
  return { ...running(pid, unmounting('mnt')), file: `mnt/${disk}` };
}

export async function asFile(command, end, file = 'export') {
  writeFileSync(file, '');
  return { ...(await launch(command, () => isMounted(file), end)), file };
}

/** `source` gives the image's name. */
export function vdmount(source, ...flags) {
  return { name: 'vdmount', start: async () => inFolder([...VDMOUNT, ...flags, await source()]) };
}

/** `node` gives the block node's options. */
export function storageDaemon(node, exportOptions = 'writable=off', objects = []) {
  const exported = `type=fuse,id=e,node-name=disk,mountpoint=export,${exportOptions}`;
  const readOnly = exportOptions.includes('writable=on') ? 'off' : 'on';
  return {
    name: 'qemu-storage-daemon',
    mayHang: true,
    start: async () =>
      asFile(
        [
          'qemu-storage-daemon',
          ...objects.flatMap((object) => ['--object', object]),
          '--blockdev',
          `node-name=disk,read-only=${readOnly},${await node()}`,
          '--export',
          exported,
        ],
        async (child) => {
          if (!child.kill()) await unmounting('export')();
        },
      ),
  };
}

/** QEMU's FUSE export answers one request at a time, so its NBD export stands in where latency decides. */
export function qemuNbd(source) {
  return {
    name: 'qemu-nbd',
    mayHang: true,
    async start() {
      const socket = resolve('nbd.sock');
      rmSync(socket, { force: true });
      const command = ['qemu-nbd', '-r', '-t', '-f', 'raw', '-k', socket, await source()];
      return {
        ...(await launch(
          command,
          () => existsSync(socket),
          (child) => child.kill(),
        )),
        uri: `nbd+unix:///?socket=${socket}`,
      };
    },
  };
}

/** `words` gives nbdkit's filters, plugin and parameters. nbdfuse makes a file of the export. */
export function nbdkit(name, words) {
  return {
    name,
    async start(file = 'export') {
      const socket = resolve('nbd.sock');
      rmSync(socket, { force: true });
      const server = await launch(
        ['nbdkit', '-f', '-r', '-U', socket, ...(await words())],
        () => existsSync(socket),
        (child) => child.kill(),
      );
      const client = await asFile(
        ['nbdfuse', '-r', '-C', '1', file, '--unix', socket],
        unmounting(file),
        file,
      );
      return { pid: server.pid, file, stop: () => client.stop().then(server.stop) };
    },
  };
}

/** The contender that `above` makes, reading the file that `below` shows under the name `file`. */
export function stacked(below, file, above) {
  const top = above(() => file);
  return {
    name: `${top.name} on ${below.name}`,
    async start() {
      const lower = await below.start(file);
      const upper = await top.start();
      return { ...upper, stop: () => upper.stop().then(lower.stop) };
    },
  };
}

export function xmount(type, source, ...flags) {
  return {
    name: 'xmount',
    start: async () => inFolder(['xmount', ...flags, '--in', type, resolve(await source()), '--out', 'raw']),
  };
}

export function ewfmount(source) {
  return { name: 'ewfmount', start: async () => inFolder(['ewfmount', resolve(await source())]) };
}

export function passThrough(source) {
  return {
    name: 'bare FUSE server',
    start: async () =>
      asFile([`./${await image('pass-through')}`, await source(), 'export'], unmounting('export')),
  };
}

export async function freshOverlay(...settings) {
  await overlay('fresh.qcow2', await image('base.raw'), 'raw', ...settings);
  return 'fresh.qcow2';
}
