// The benchmark's images, each made on first use in the current folder, and kept there.
// Most hold the Node executable over and over: real code and data, which deflate to about a third.
import { randomBytes } from 'node:crypto';
import { appendFileSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { MiB, run } from './tools.js';

export const SIZE = 1024 * MiB;

const qemuImg = (...args) => run('qemu-img', ...args);

function content(path, size) {
  const bytes = readFileSync(process.execPath);
  writeFileSync(path, '');
  for (let left = size; left > 0; left -= bytes.length) appendFileSync(path, bytes.subarray(0, left));
}

/** A quarter random, half text and a quarter zeros, in pieces of a MiB. The text is Node's own, from its executable. */
function mixedContent(path, size) {
  const lines = readFileSync(process.execPath, 'latin1').match(/[\n -~]{200,}/g);
  const text = Buffer.from(lines.join('\n'), 'latin1');
  writeFileSync(path, '');
  for (let at = 0; at < size; at += 4 * MiB) {
    const from = (at / 2) % (text.length - 2 * MiB);
    const pieces = [randomBytes(MiB), text.subarray(from, from + 2 * MiB), Buffer.alloc(MiB)];
    appendFileSync(path, Buffer.concat(pieces));
  }
}

export function overlay(path, base, format, ...more) {
  return qemuImg('create', '-f', 'qcow2', '-b', base, '-F', format, path, ...more);
}

/** Writes 256 KiB at `offset` of every `step` bytes. */
function scatter(path, offset, step) {
  const count = Math.floor((SIZE - offset) / step);
  return qemuImg(
    'bench',
    '-w',
    '-f',
    'qcow2',
    '-s',
    '256k',
    '-o',
    offset,
    '-S',
    step,
    '-c',
    count,
    '--pattern=90',
    path,
  );
}

const converted =
  (from, ...flags) =>
  async (path) =>
    qemuImg('convert', ...flags, await image(from), path);

const compressedBy = (program) => async (path) =>
  run('sh', '-c', `${program} <"$0" >"$1"`, await image('volume.raw'), path);

const acquired = (from) => async (path) => {
  rmSync(path, { force: true });
  const target = path.replace(/\.E01$/, '');
  await run('ewfacquire', '-u', '-q', '-c', 'deflate:fast', '-f', 'encase6', '-t', target, await image(from));
};

const RECIPES = {
  'mixed.raw': (path) => mixedContent(path, SIZE),
  'sparse.raw': (path) => run('truncate', '-s', '1T', path),
  'base.raw': (path) => content(path, SIZE),
  'small.raw': (path) => content(path, SIZE / 4),
  // Three quarters data, and a hole.
  async 'large.raw'(path) {
    content(path, 3 * SIZE);
    await run('truncate', '-s', 4 * SIZE, path);
  },
  'large.qcow2': converted('large.raw', '-O', 'qcow2'),
  async 'chain.qcow2'(path) {
    await overlay('middle.qcow2', await image('base.raw'), 'raw');
    await scatter('middle.qcow2', 0, MiB);
    await overlay(path, 'middle.qcow2', 'qcow2');
    await scatter(path, MiB / 2, 2 * MiB);
  },
  async 'deep.qcow2'(path) {
    for (let depth = 0, below = await image('base.raw'); depth < 20; depth++) {
      const name = depth < 19 ? `deep${depth}.qcow2` : path;
      await overlay(name, below, depth ? 'qcow2' : 'raw');
      await scatter((below = name), depth * MiB, 20 * MiB);
    }
  },
  async 'huge.qcow2'(path) {
    await overlay(path, await image('base.raw'), 'raw', '8T');
    await qemuImg(
      'bench',
      '-w',
      '-f',
      'qcow2',
      '-s',
      '4k',
      '-S',
      1024 * MiB,
      '-c',
      8192,
      '--pattern=90',
      path,
    );
  },
  'compressed.qcow2': converted('small.raw', '-c', '-O', 'qcow2'),
  'base.qcow2': converted('base.raw', '-c', '-O', 'qcow2'),
  'disk.vdi': converted('base.raw', '-O', 'vdi'),
  'disk.vmdk': converted('base.raw', '-O', 'vmdk'),
  'disk.vhd': converted('base.raw', '-O', 'vpc', '-o', 'force_size=on'),
  'disk.vhdx': converted('base.raw', '-O', 'vhdx'),
  'base.raw.gz': async (path) => run('sh', '-c', 'gzip <"$0" >"$1"', await image('base.raw'), path),
  // What `xz -T0` makes. That takes a second for every few MiB, so two blocks are repeated.
  async 'base.raw.xz'(path) {
    content('blocks', 48 * MiB);
    await run('xz', '-f', '-T2', '--block-size=24MiB', 'blocks');
    writeFileSync(path, '');
    for (let left = SIZE; left > 0; left -= 48 * MiB) appendFileSync(path, readFileSync('blocks.xz'));
  },
  // A file system of real files: this machine's headers and system programs.
  async 'volume.raw'(path) {
    await run(
      'sh',
      '-ec',
      'rm -rf tree; mkdir tree; cp -a /usr/include /usr/sbin /usr/share/perl /usr/lib/python3.* tree',
    );
    const [used] = (await run('du', '-sm', 'tree')).stdout.split('\t');
    await run('mke2fs', '-qF', '-t', 'ext4', '-d', 'tree', path, `${Math.ceil(used * 1.7)}M`);
    rmSync('tree', { recursive: true });
  },
  'volume.raw.bz2': compressedBy('lbzip2'),
  'volume.raw.gz': compressedBy('gzip'),
  'volume.raw.zst': compressedBy('zstd'),
  'volume.7z': async (path) => run('7zz', 'a', '-mx3', path, await image('volume.raw')),
  'volume.qcow2': converted('volume.raw', '-c', '-O', 'qcow2', '-o', 'compression_type=zstd'),
  async 'disk.luks'(path) {
    writeFileSync('luks.key', 'secret');
    writeFileSync(path, '');
    await run('truncate', '-s', SIZE + 2 * MiB, path);
    const quick = ['--pbkdf-force-iterations', 1000, '--offset', 4096, '--disable-locks'];
    await run('/usr/sbin/cryptsetup', '-q', 'luksFormat', '--type', 'luks1', ...quick, path, 'luks.key');
    const target = ['--target-image-opts', `driver=luks,key-secret=key,file.filename=${path}`];
    await qemuImg(
      'convert',
      '-n',
      '--object',
      'secret,id=key,file=luks.key',
      await image('base.raw'),
      ...target,
    );
  },
  'case.E01': acquired('base.raw'),
  'mixed.E01': acquired('mixed.raw'),
  'slow-sync.so': (path) =>
    run('cc', '-shared', '-fPIC', fileURLToPath(new URL('slow-sync.c', import.meta.url)), '-o', path),
  // Every cluster has its entry, and the data is a hole.
  'mapped.qcow2': (path) => qemuImg('create', '-f', 'qcow2', '-o', 'preallocation=metadata', path, '256G'),
  async 'pass-through'(path) {
    const flags = (await run('pkg-config', '--cflags', '--libs', 'fuse3')).stdout.trim().split(/\s+/);
    await run('cc', '-O2', fileURLToPath(new URL('pass-through.c', import.meta.url)), '-o', path, ...flags);
  },
};

/** What has to be in the page cache for an image, where that is not just its own file. */
const FILES = {
  'chain.qcow2': ['chain.qcow2', 'middle.qcow2', 'base.raw'],
  'deep.qcow2': ['base.raw', 'deep.qcow2', ...Array.from({ length: 19 }, (_, depth) => `deep${depth}.qcow2`)],
  'sparse.raw': [],
  'mapped.qcow2': [],
};
/** Some kernels drop pages that have been idle for a while, however much memory is free. */
const STAYS_CACHED_MS = 10_000;
const cachedAt = new Map();

export const forgetCached = (file) => cachedAt.delete(file);

async function cache(file) {
  if (performance.now() - cachedAt.get(file) < STAYS_CACHED_MS) return;
  await run('dd', `if=${file}`, 'of=/dev/null', 'bs=1M');
  cachedAt.set(file, performance.now());
}

export async function image(name) {
  if (!existsSync(`${name}.done`)) {
    await RECIPES[name](name);
    await run('sync');
    writeFileSync(`${name}.done`, '');
  }
  for (const file of FILES[name] ?? [name]) await cache(file);
  return name;
}
