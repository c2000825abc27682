// First writes to a fresh overlay, of each kind that a hypervisor makes, beside QEMU under the same promise.
import { freshOverlay, storageDaemon, vdmount } from './servers.js';
import { KiB, MiB } from './tools.js';
import { probe, writes } from './work.js';

const SIZES = { '4 KiB': 4 * KiB, '64 KiB': 64 * KiB, '1 MiB': MiB };

const qemu = (name, options) => ({
  ...storageDaemon(
    async () => `driver=qcow2,file.driver=file,file.filename=${await freshOverlay()}`,
    options,
  ),
  name,
});

const MODES = {
  writeback: [vdmount(freshOverlay, '--writable', '--writeback'), qemu("QEMU's default", 'writable=on')],
  through: [vdmount(freshOverlay, '--writable'), qemu('QEMU, writethrough', 'writable=on,writethrough=on')],
};

/** Each kind of write, with the probes of both modes. The rows share them, so that each is measured once. */
const KINDS = Object.entries(SIZES).flatMap(([label, size]) =>
  [false, true].flatMap((direct) =>
    [0, 32].map((syncEvery) => {
      const work = writes({ size, direct, syncEvery });
      const [writeback, through] = Object.values(MODES).map((sides) =>
        sides.map((side) => probe(side, work)),
      );
      const title = `${label} ${direct ? 'direct' : 'buffered'}${syncEvery ? ', fsync' : ''}`;
      return { title, size, direct, syncEvery, writeback, through };
    }),
  ),
);

export const WRITES = [
  ...KINDS.map(({ title, syncEvery, direct, size, writeback: [ours, peer] }) => ({
    title: `--writeback: ${title}`,
    ours,
    peers: [peer],
    target: 1,
    headline: !syncEvery && size === (direct ? 4 * KiB : MiB),
  })),
  ...KINDS.map(({ title, size, through: [ours, peer] }) => ({
    title: `Writing through: ${title}`,
    ours,
    peers: [peer],
    target: size === 4 * KiB ? 1.5 : 1,
  })),
  ...KINDS.filter(({ direct, syncEvery }) => direct && !syncEvery).map(({ title, through, writeback }) => ({
    title: `Default against default: ${title}`,
    ours: through[0],
    peers: [writeback[1]],
  })),
];
