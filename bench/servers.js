// The contenders. Each is a name and a `start` that gives the file to read, the process, and `stop`.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { image, overlay } from './images.js';
import { run, until, VDMOUNT } from './tools.js';

const stops = new Set();

/** For an interrupt. */
export const stopAll = () => Promise.allSettled([...stops].map((stop) => stop()));

function isMounted(path) {
  return readFileSync('/proc/mounts', 'utf8').includes(` ${resolve(path)} `);
}

async function launch([program, ...args], ready, end) {
  const child = spawn(program, args, { stdio: ['ignore', 'ignore', 'pipe'] });
  let errors = '';
  child.stderr.on('data', (text) => (errors += text));
  const ended = once(child, 'exit');
  async function stop() {
    stops.delete(stop);
    await end(child);
    await ended;
    for (const written of ['fresh.qcow2', 'fresh.cache']) rmSync(written, { force: true });
  }
  stops.add(stop);
  await until(() => {
    if (child.exitCode !== null) throw new Error(`${program} failed: ${errors}`);
    return ready();
  }, program);
  return { pid: child.pid, stop };
}

const unmounting = (path) => () =>
  until(() => run('fusermount3', '-u', path).catch(() => !isMounted(path)), 'the unmount');

/** A server that shows a folder, whose largest file is the disk. */
async function inFolder(command) {
  mkdirSync('mnt', { recursive: true });
  const server = await launch([...command, 'mnt'], () => isMounted('mnt'), unmounting('mnt'));
  const names = readdirSync('mnt').filter((name) => !/\.(info|vmdk)$/.test(name));
  return { ...server, file: `mnt/${names[0]}` };
}

async function asFile(command, end) {
  writeFileSync('export', '');
  return { ...(await launch(command, () => isMounted('export'), end)), file: 'export' };
}

/** `source` gives the image's name. */
export function vdmount(source, ...flags) {
  return { name: 'vdmount', start: async () => inFolder([...VDMOUNT, '-f', ...flags, await source()]) };
}

/** `node` gives the block node's options. */
export function storageDaemon(node, exportOptions = 'writable=off') {
  const exported = `type=fuse,id=e,node-name=disk,mountpoint=export,${exportOptions}`;
  const readOnly = exportOptions.includes('writable=on') ? 'off' : 'on';
  return {
    name: 'qemu-storage-daemon',
    start: async () =>
      asFile(
        [
          'qemu-storage-daemon',
          '--blockdev',
          `node-name=disk,read-only=${readOnly},${await node()}`,
          '--export',
          exported,
        ],
        (child) => child.kill(),
      ),
  };
}

/** QEMU's FUSE export answers one request at a time, so its NBD export stands in where latency decides. */
export function qemuNbd(source) {
  return {
    name: 'qemu-nbd',
    async start() {
      const socket = resolve('nbd.sock');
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

export function xmount(type, source, ...flags) {
  return {
    name: 'xmount',
    start: async () => inFolder(['xmount', '-f', ...flags, '--in', type, await source(), '--out', 'raw']),
  };
}

export function ewfmount(source) {
  // Only -v keeps it in the foreground.
  return { name: 'ewfmount', start: async () => inFolder(['ewfmount', '-v', await source()]) };
}

export function passThrough(source) {
  return {
    name: 'bare FUSE server',
    start: async () =>
      asFile([`./${await image('pass-through')}`, await source(), 'export'], unmounting('export')),
  };
}

export async function freshOverlay() {
  await overlay('fresh.qcow2', await image('base.raw'), 'raw');
  return 'fresh.qcow2';
}
