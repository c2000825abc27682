// Compressed images, beside nbdkit's xz and gzip filters, and beside the fastest programs that unpack them.
import { rmSync } from 'node:fs';
import { image } from './images.js';
import { nbdkit, storageDaemon, vdmount } from './servers.js';
import { run, timed } from './tools.js';
import { boot, bufferedReads, probe, row } from './work.js';

const CACHE = 'unpack-cache';

const filtered = (filter, name) =>
  nbdkit(`nbdkit's ${filter} filter`, async () => [`--filter=${filter}`, 'file', await image(name)]);

/** Each side prepares a gzip file before it serves any of it, so the clock starts with the server. */
function fromStart(contender, work, name) {
  let started;
  async function start() {
    await image(name);
    contender.before?.();
    started = performance.now();
    return contender.start();
  }
  const run = async (server) => (await work.run(server), { value: (performance.now() - started) / 1000 });
  return probe({ ...contender, start }, { unit: 's', run });
}

const readThrough = { run: ({ file }) => run('dd', `if=${file}`, 'of=/dev/null', 'bs=1M') };

function rows(kind, filter, name, ours, more) {
  const timing = (title, work, target) => ({
    title: `${kind}: ${title}, from the start of the server`,
    ours: fromStart(ours, work, name),
    peers: [fromStart(filtered(filter, name), work, name)],
    target,
    ...more,
  });
  return [timing('sequential', readThrough, 1.5), timing("a boot's reads", boot, 1)];
}

const mounted = (name) => vdmount(() => image(name), '--unpack-cache', CACHE);
const gzip = mounted('base.raw.gz');
const afresh = { ...gzip, before: () => rmSync(CACHE, { recursive: true, force: true }) };
const indexed = { prepare: () => probe(gzip, { run: async () => ({}) }).run() };

/** A program that unpacks the file to its standard output, which is a file. `then` is part of its work. */
function unpacker(command, then = '') {
  const script = `${command} "$0" >result ${then}`;
  return (name) => ({
    name: command.split(' ')[0],
    unit: 's',
    run: async () => timed('sh', '-c', script, await image(name)).finally(() => rmSync('result')),
  });
}

/** vdmount syncs what it has unpacked, so the peer does too. Of gzip it keeps only an index. */
const syncing = (command) => unpacker(command, '&& sync result');

function firstMount(kind, name, ...peers) {
  const ours = { ...mounted(name), before: afresh.before };
  return {
    title: `${kind} of an ext4 volume: first mount`,
    ours: fromStart(ours, { run: async () => {} }, name),
    peers: peers.map((peer) => peer(name)),
    target: 1,
  };
}

/** Debian has none; conda-forge does. */
const rapidgzip = (name) => ({ ...unpacker('rapidgzip -dc')(name), optional: true });

export const COMPRESSED = [
  ...rows('xz in blocks of 24 MiB', 'xz', 'base.raw.xz', mounted('base.raw.xz')),
  ...rows('gzip, first mount', 'gzip', 'base.raw.gz', afresh),
  ...rows('gzip, later mount', 'gzip', 'base.raw.gz', gzip, indexed),
  firstMount('bzip2', 'volume.raw.bz2', syncing('lbzip2 -dc')),
  firstMount('7z', 'volume.7z', syncing('7zz x -so')),
  firstMount('zstd', 'volume.raw.zst', syncing('zstd -dc --sparse')),
  firstMount('gzip', 'volume.raw.gz', unpacker('igzip -dc'), rapidgzip),
  row(
    'zstd qcow2 of an ext4 volume: sequential',
    bufferedReads,
    vdmount(() => image('volume.qcow2')),
    [storageDaemon(async () => `driver=qcow2,file.driver=file,file.filename=${await image('volume.qcow2')}`)],
    1,
  ),
];
