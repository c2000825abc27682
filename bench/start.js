// How soon a mount can be read: from the Debian package's launcher, and from the command that npm installs.
import { closeSync, mkdirSync, openSync, readdirSync, readSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { image } from './images.js';
import { run, VDMOUNT } from './tools.js';

const MAKE_PACKAGE = fileURLToPath(new URL('../packaging/deb.js', import.meta.url));

async function milliseconds(action) {
  const started = performance.now();
  await action();
  return { value: performance.now() - started };
}

async function firstByte(command) {
  mkdirSync('mnt', { recursive: true });
  await image('huge.qcow2');
  return milliseconds(async () => {
    await run(...command, '--writable', '--out', 'vdi', 'huge.qcow2', 'mnt');
    const fd = openSync('mnt/huge.vdi');
    readSync(fd, Buffer.alloc(1));
    closeSync(fd);
  }).finally(() => run(...command, 'unmount', 'mnt'));
}

/** `command` returns the words that run vdmount. */
function row(how, limit, command, more) {
  return {
    title: `command to first byte, 8 TiB overlay, ${how}`,
    limit,
    repeats: 5,
    ours: { name: 'vdmount', unit: 'ms', run: () => firstByte(command()) },
    peers: [
      { name: '`node -e 0`', unit: 'ms', run: () => milliseconds(() => run(process.execPath, '-e', '0')) },
    ],
    ...more,
  };
}

export const START = [
  row('the Debian package', 100, () => [resolve('package/root/usr/lib/vdmount/bin/vdmount')], {
    async prepare() {
      rmSync('package', { recursive: true, force: true });
      await run(process.execPath, MAKE_PACKAGE, '--out', 'package');
      await run('dpkg-deb', '--extract', join('package', readdirSync('package')[0]), 'package/root');
    },
  }),
  row('installed with npm', 150, () => VDMOUNT),
];
