// Images on a server 20 ms away, beside nbdkit's cache filter and QEMU's read-ahead, each at its best setting.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { image } from './images.js';
import { nbdkit, qemuNbd, stacked, storageDaemon, vdmount, xmount } from './servers.js';
import { DELAY_MS, KiB, MiB, run, VDMOUNT } from './tools.js';
import { boot, firstRandomReads, firstReads, probe, row, search, writes } from './work.js';

const [FAST, SLOW] = [1000, 100];
const servers = new Map();

/** It ends with this process. */
async function startServer(mbit) {
  const child = fork(new URL('far-server.js', import.meta.url), [mbit]);
  const [port] = await once(child, 'message');
  return { port, sent: async () => (child.send('sent'), (await once(child, 'message'))[0]) };
}

function serverAt(mbit) {
  if (!servers.has(mbit)) servers.set(mbit, startServer(mbit));
  return servers.get(mbit);
}

export const urlOf =
  (name, mbit = FAST) =>
  async () =>
    `http://127.0.0.1:${(await serverAt(mbit)).port}/${await image(name)}`;

/** `work` with the KiB that the fast server sent as its figure: in all, or for each request. */
function fetchedBy(work, { perRequest = false } = {}) {
  return {
    unit: 'KiB',
    async run(server) {
      const { sent } = await serverAt(FAST);
      const before = await sent();
      const { requests } = await work.run(server);
      return { value: ((await sent()) - before) / KiB / (perRequest ? requests : 1) };
    },
  };
}

/**
 * Each row tries the block size that has been the best for it, of 64 KiB to 4 MiB, and then those beside it, which are
 * stopped once they have lost.
 */
const caching = (url, sizes) =>
  sizes.map((size) =>
    nbdkit(`nbdkit, cache of ${size} blocks`, async () => [
      ...['--filter=cache', 'curl', await url()],
      ...['cache-on-read=true', `cache-min-block-size=${size}`],
    ]),
  );

const readingAhead = (url, driver, sizes) =>
  sizes.map((size) => ({
    ...storageDaemon(
      async () => `driver=${driver},file.driver=http,file.url=${await url()},file.readahead=${size}`,
    ),
    name: `QEMU, reading ${size / MiB} MiB ahead`,
  }));

function firstRun(title, work, mbit, target, blockSizes) {
  const url = urlOf('base.raw', mbit);
  return row(
    title,
    work,
    vdmount(url),
    [...caching(url, blockSizes), ...readingAhead(url, 'raw', [MiB])],
    target,
    { headline: true },
  );
}

/** A bound that nothing can pass, in place of a peer. */
const bound = (name, unit, value) => ({ name, unit, run: async () => ({ value }) });

const url = urlOf('base.raw');
const qcow2 = urlOf('base.qcow2');
const ewf = urlOf('case.E01');
const huge = vdmount(urlOf('sparse.raw'));
const cached = vdmount(url, '--remote-cache', 'cache');
const quarter = {
  run: async ({ file }) => (await run('dd', `if=${file}`, 'of=/dev/null', 'bs=1M', 'count=256'), {}),
};

async function remoteOverlay(options) {
  await run(
    'qemu-img',
    'create',
    '-f',
    'qcow2',
    '-o',
    options,
    '-b',
    await url(),
    '-F',
    'raw',
    'fresh.qcow2',
  );
  return 'driver=qcow2,file.driver=file,file.filename=fresh.qcow2';
}

const qemuOverlays = ['extended_l2=on', 'extended_l2=off'].map((options) => ({
  ...storageDaemon(() => remoteOverlay(options), 'writable=on'),
  name: `QEMU, ${options}`,
}));

const linkTime = () => bound("the link's time for its bytes", 's', boot.distinctBytes() / (FAST * 125_000));

/** Installs 24 MiB, records a boot of the result, and publishes both into the folder that the server shows. */
async function publishDerivative() {
  await run(...VDMOUNT, 'create', '--force', '-b', await url(), 'office.qcow2');
  await run('qemu-io', '-c', `write -s ${await image('small.raw')} 900M 24M`, 'office.qcow2');
  await probe(
    vdmount(() => 'office.qcow2', '--record-profile', 'office.qcow2.profile'),
    boot,
  ).run();
  await run(...VDMOUNT, 'publish', '--force', 'office.qcow2', 'published.qcow2');
}

export const FAR = [
  firstRun('First boot, 1 Gbit/s', boot, FAST, 1.6, ['2M', '1M', '4M']),
  firstRun('First boot, 100 Mbit/s', boot, SLOW, 1.3, ['512K', '256K', '1M']),
  firstRun('First search of an NTFS volume, 1 Gbit/s', search, FAST, 1.3, ['4M', '2M']),
  row(
    'First boot of a compressed qcow2, 1 Gbit/s',
    boot,
    vdmount(qcow2),
    readingAhead(qcow2, 'qcow2', [256 * KiB, MiB]),
    2,
  ),
  row(
    'First boot of an E01, 1 Gbit/s',
    boot,
    vdmount(ewf),
    caching(ewf, ['4M', '2M']).map((below) => stacked(below, 'far.E01', (file) => xmount('ewf', file))),
    2,
  ),
  {
    title: 'Boot with a profile, 1 Gbit/s',
    ours: probe(vdmount(url, '--prefetch', 'boot.profile'), boot),
    peers: [linkTime()],
    target: 1 / 1.5,
    prepare: () => probe(vdmount(url, '--record-profile', 'boot.profile'), boot).run(),
  },
  {
    title: 'First boot of a published derivative, 1 Gbit/s',
    ours: probe(
      vdmount(async () => new URL('published.qcow2', await url()).href),
      boot,
    ),
    peers: [linkTime()],
    target: 1 / 1.5,
    prepare: publishDerivative,
  },
  {
    title: '4 KiB random reads over 1 TiB, depth 16',
    ours: probe(huge, firstRandomReads),
    peers: [bound('what the latency allows', 'IOPS', (16 * 1000) / DELAY_MS)],
    target: 0.7,
  },
  row('The same reads, beside a peer', firstRandomReads, huge, [qemuNbd(urlOf('sparse.raw'))]),
  row('Fetched for each of those reads', fetchedBy(firstRandomReads, { perRequest: true }), huge, [
    qemuNbd(urlOf('sparse.raw')),
  ]),
  row('Sequential reads, 1 Gbit/s', firstReads, vdmount(url), readingAhead(url, 'raw', [32 * MiB, 8 * MiB])),
  row(
    'First 4 KiB writes over a far base',
    writes({ size: 4 * KiB, direct: true, total: 16 * MiB }),
    vdmount(url, '--overlay', 'fresh.qcow2'),
    qemuOverlays,
    1,
  ),
  row('Fetched by a second mount on a cache', fetchedBy(quarter), cached, [], undefined, {
    limit: 0,
    async prepare() {
      rmSync('cache', { recursive: true, force: true });
      await probe(cached, quarter).run();
    },
  }),
];
