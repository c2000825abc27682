// First writes to a fresh overlay, of each kind that a hypervisor makes, beside QEMU with its default caching.
import { resolve } from 'node:path';
import { image } from './images.js';
import { freshOverlay, storageDaemon, vdmount } from './servers.js';
import { KiB, MiB } from './tools.js';
import { probe, row, writes } from './work.js';

const SIZES = { '4 KiB': 4 * KiB, '64 KiB': 64 * KiB, '1 MiB': MiB };

const qemu = (...settings) =>
  storageDaemon(
    async () => `driver=qcow2,file.driver=file,file.filename=${await freshOverlay(...settings)}`,
    'writable=on',
  );
const onOwnOverlay = (...flags) => vdmount(() => image('base.raw'), '--overlay', 'fresh.qcow2', ...flags);

function withSlowSyncs(contender) {
  async function start() {
    process.env.LD_PRELOAD = resolve(await image('slow-sync.so'));
    return contender.start().finally(() => delete process.env.LD_PRELOAD);
  }
  return { ...contender, start };
}

const SIDES = {
  ours: onOwnOverlay(),
  oursWritingBack: onOwnOverlay('--writeback'),
  oursOnClusters: vdmount(freshOverlay, '--writable'),
  oursSlow: withSlowSyncs(onOwnOverlay()),
  qemu: qemu(),
  qemuOnSubclusters: qemu('-o', 'extended_l2=on'),
  qemuSlow: withSlowSyncs(qemu()),
};

/** Each kind of write, with a probe of each side. The rows share them, so that each is measured once. */
const KINDS = Object.entries(SIZES).flatMap(([label, size]) =>
  [false, true].flatMap((direct) =>
    [0, 32].map((syncEvery) => {
      const work = writes({ size, direct, syncEvery });
      const probes = Object.fromEntries(
        Object.entries(SIDES).map(([name, side]) => [name, probe(side, work)]),
      );
      const title = `${label} ${direct ? 'direct' : 'buffered'}${syncEvery ? ', fsync' : ''}`;
      return { title, isSmall: size === 4 * KiB, direct, syncEvery, probes };
    }),
  ),
);

function rows(heading, ours, peer, isWanted, more = () => ({ target: 1 })) {
  return KINDS.filter(isWanted).map((kind) => ({
    title: `${heading}: ${kind.title}`,
    ours: kind.probes[ours],
    peers: [kind.probes[peer]],
    ...more(kind),
  }));
}

const isCommon = ({ isSmall, direct, syncEvery }) => (isSmall ? direct : !syncEvery);

export const DEFAULT_WRITES = rows(
  'First writes',
  'ours',
  'qemu',
  Boolean,
  ({ isSmall, direct, syncEvery }) => ({
    target: isSmall ? (syncEvery ? 1.5 : 2) : syncEvery ? 1 : 1.2,
    headline: direct && !syncEvery,
  }),
);

export const OTHER_WRITES = [
  // Long enough for the commits that vdmount makes unasked, and QEMU does not.
  row(
    'The whole disk: 64 KiB direct',
    writes({ size: 64 * KiB, direct: true, total: 1024 * MiB }),
    SIDES.ours,
    [SIDES.qemu],
    1.2,
  ),
  ...rows('A sync takes 10 ms', 'oursSlow', 'qemuSlow', (kind) => kind.direct && isCommon(kind)),
  ...rows('Both with subclusters', 'ours', 'qemuOnSubclusters', isCommon),
  ...rows('Both without subclusters', 'oursOnClusters', 'qemu', isCommon),
  ...rows('--writeback', 'oursWritingBack', 'qemu', ({ direct, syncEvery }) => direct && !syncEvery),
];
