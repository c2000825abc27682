// Our NBD server beside qemu-nbd and nbdkit, over a unix socket. The clients are nbdcopy and fio's nbd engine.
import { existsSync, rmSync } from 'node:fs';
import { resolve } from 'node:path';
import { urlOf } from './far.js';
import { image } from './images.js';
import { freshOverlay, launch } from './servers.js';
import { MiB, run, VDMOUNT } from './tools.js';
import { directReads, firstRandomReads, firstReads, randomReads, row, writes } from './work.js';

/** `command` is given the socket's path, and the image that `source` names. */
function server(name, source, command) {
  return {
    name,
    mayHang: name !== 'vdmount',
    async start() {
      const socket = resolve('nbd.sock');
      rmSync(socket, { force: true });
      const words = command(socket, await source());
      const running = await launch(
        words,
        () => existsSync(socket),
        (child) => child.kill(),
      );
      return { ...running, uri: `nbd+unix:///?socket=${socket}` };
    },
  };
}

const ours = (source, ...flags) =>
  server('vdmount', source, (socket, name) => [
    ...VDMOUNT,
    'serve',
    '-f',
    ...flags,
    '--socket',
    socket,
    name,
  ]);
const qemuNbd = (source, format, ...flags) =>
  server('qemu-nbd', source, (socket, name) => [
    'qemu-nbd',
    '-t',
    '-e',
    '16',
    '-f',
    format,
    ...flags,
    '-k',
    socket,
    name,
  ]);
const nbdkit = (title, source, before, after = []) =>
  server(title, source, (socket, name) => ['nbdkit', '-f', '-U', socket, ...before, name, ...after]);

/** The whole disk, with nbdcopy's own choice of connections and requests. */
const copy = {
  unit: 's',
  async run({ uri }) {
    const started = performance.now();
    await run('nbdcopy', uri, 'null:');
    return { value: (performance.now() - started) / 1000 };
  },
};

const named = (name) => () => image(name);
const raw = named('base.raw');
const plain = [ours(raw), [nbdkit('nbdkit', raw, ['-r', 'file']), qemuNbd(raw, 'raw', '-r')]];

async function emptyDisk() {
  rmSync('written.raw', { force: true });
  await run('truncate', '-s', '1G', 'written.raw');
  return 'written.raw';
}

const inPlace = [
  ours(emptyDisk, '--writable', '--in', 'raw'),
  [nbdkit('nbdkit', emptyDisk, ['file']), qemuNbd(emptyDisk, 'raw')],
];
const overlaid = [ours(raw, '--overlay', 'fresh.qcow2'), [qemuNbd(freshOverlay, 'qcow2')]];

const qcow2 = named('compressed.qcow2');
const compressed = [ours(qcow2), [qemuNbd(qcow2, 'qcow2', '-r')]];

const url = urlOf('base.raw');
const far = [
  ours(url),
  [
    nbdkit(
      'nbdkit, cache of 4M blocks',
      url,
      ['-r', '--filter=cache', 'curl'],
      ['cache-on-read=true', 'cache-min-block-size=4M'],
    ),
    nbdkit('nbdkit', url, ['-r', 'curl']),
    qemuNbd(url, 'raw', '-r'),
  ],
];

export const NBD = [
  row('raw: a whole copy', copy, ...plain, 1, { repeats: 2 }),
  row('raw: 1 MiB reads', directReads, ...plain, 1),
  row('raw: 4 KiB random reads, depth 1', randomReads(1), ...plain, 1),
  row('raw: 4 KiB random reads, depth 16', randomReads(16), ...plain, 1),
  row('raw: 1 MiB writes', writes({ size: MiB, direct: true }), ...inPlace, 1),
  row('raw: 4 KiB random writes', writes({ size: 4096, direct: true }), ...inPlace, 1),
  row('overlay: 4 KiB random writes', writes({ size: 4096, direct: true }), ...overlaid, 1),
  row('compressed qcow2: a whole copy', copy, ...compressed, 2),
  row('compressed qcow2: 1 MiB reads', firstReads, ...compressed, 2),
  row('20 ms away: 1 MiB reads', firstReads, ...far, 2),
  row('20 ms away: 4 KiB random reads, depth 16', firstRandomReads, ...far, 2),
];
