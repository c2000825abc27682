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

const WORKS = [
  { title: 'sequential', work: readThrough, target: 1.5 },
  { title: "a boot's reads", work: boot, target: 1 },
];

/** nbdkit keeps nothing for a later mount, so the rows of one file share its figures. */
function rowsFor(filter, name) {
  const peers = WORKS.map(({ work }) => fromStart(filtered(filter, name), work, name));
  return (kind, ours, more) =>
    WORKS.map(({ title, work, target }, index) => ({
      title: `${kind}: ${title}, from the start of the server`,
      ours: fromStart(ours, work, name),
      peers: [peers[index]],
      target,
      ...more,
    }));
}

const gzipRows = rowsFor('gzip', 'base.raw.gz');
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
  ...rowsFor('xz', 'base.raw.xz')('xz in blocks of 24 MiB', mounted('base.raw.xz')),
  ...gzipRows('gzip, first mount', afresh),
  ...gzipRows('gzip, later mount', gzip, indexed),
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
