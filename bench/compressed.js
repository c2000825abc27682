// Compressed images, beside nbdkit's xz and gzip filters.
import { rmSync } from 'node:fs';
import { image } from './images.js';
import { nbdkit, vdmount } from './servers.js';
import { run } from './tools.js';
import { boot, probe } from './work.js';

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
  const row = (title, work, target) => ({
    title: `${kind}: ${title}, from the start of the server`,
    ours: fromStart(ours, work, name),
    peers: [fromStart(filtered(filter, name), work, name)],
    target,
    ...more,
  });
  return [row('sequential', readThrough, 1.5), row("a boot's reads", boot, 1)];
}

const mounted = (name) => vdmount(() => image(name), '--unpack-cache', CACHE);
const gzip = mounted('base.raw.gz');
const afresh = { ...gzip, before: () => rmSync(CACHE, { recursive: true, force: true }) };
const indexed = { prepare: () => probe(gzip, { run: async () => ({}) }).run() };

export const COMPRESSED = [
  ...rows('xz in blocks of 24 MiB', 'xz', 'base.raw.xz', mounted('base.raw.xz')),
  ...rows('gzip, first mount', 'gzip', 'base.raw.gz', afresh),
  ...rows('gzip, later mount', 'gzip', 'base.raw.gz', gzip, indexed),
];
