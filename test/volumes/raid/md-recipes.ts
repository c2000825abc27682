// Arrays for the kernel to make. `spare` is how many members any of them can do without.
import { random } from '../../support/data.js';

const KiB = 1024;
export const MD_MODULES = 'linear raid0 raid1 raid10 raid456';

const ROTATING = ['left-asymmetric', 'right-asymmetric', 'left-symmetric', 'right-symmetric'];
const RAID5 = [...ROTATING, 'parity-first', 'parity-last'];
const DDF = ['ddf-zero-restart', 'ddf-N-restart', 'ddf-N-continue'];
const RAID6 = [...RAID5, ...DDF, ...[...ROTATING, 'parity-first'].map((name) => `${name}-6`)];
const METADATA = ['0.90', '1.0', '1.1', '1.2'];

const KINDS = [
  { level: 'linear', least: 2, spare: 0, uneven: true },
  { level: 0, least: 2, spare: 0 },
  ...['original', 'alternate'].map((layout) => ({ level: 0, layout, least: 4, spare: 0, uneven: true })),
  { level: 1, least: 2, spare: 1 },
  { level: 4, least: 3, spare: 1 },
  ...RAID5.map((layout) => ({ level: 5, layout, least: 3, spare: 1 })),
  ...RAID6.map((layout) => ({ level: 6, layout, least: 4, spare: 2 })),
  ...['n2', 'f2', 'o2', 'n3', 'f3', 'o3'].map((layout) => ({
    level: 10,
    layout,
    least: 3,
    spare: layout[1] - 1,
  })),
];

/** One array of each level and layout. The seed picks the metadata, the chunk, and the members' count and sizes. */
export function randomArrays(seed) {
  const next = random(seed);
  return KINDS.map(({ level, layout, least, spare, uneven }) => {
    const count = least + next(3);
    // mdadm 4.2 fails to make a RAID 0 of version 0.90.
    const metadata = level === 0 ? METADATA[1 + next(3)] : METADATA[next(4)];
    const size = () => (2304 + next(700)) * KiB + next(2) * 512;
    const common = size();
    const options = [
      `-l ${level} -n ${count} -e ${metadata}`,
      layout ? `-p ${layout}` : '',
      level === 1 ? '' : `${level === 'linear' ? '--rounding' : '-c'} ${4 << next(5)}`,
      spare > 0 ? '--assume-clean' : '',
    ];
    return {
      name: `${seed}-${level}-${layout ?? 'plain'}`,
      sizes: Array.from({ length: count }, () => (uneven ? size() : common)),
      script: `create ${options.join(' ')} "$@"; fill /dev/md0 ${next(9999)}; keep /dev/md0 md`,
      spare,
    };
  });
}

const disks = (count) => Array(count).fill(3072 * KiB);
const SYS = '/sys/block/md0/md';
const filled = (options) => `create ${options} --assume-clean; fill /dev/md0 1`;
const changed = 'fill /dev/md0 2; keep /dev/md0 md';

/** Arrays with a history. `refused` says why one must give no disk. */
export const HISTORIES = [
  ...['0.90', '1.2'].flatMap((metadata) =>
    [1, 5, 10].map((level) => ({
      name: `stale-${level}-${metadata}`,
      sizes: disks(3),
      script: `${filled(`-l ${level} -n 3 -e ${metadata} ${level === 1 ? '' : '-c 16'} "$@"`)}; mdadm /dev/md0 --fail $1; ${changed}`,
      hasStaleMember: true,
    })),
  ),
  {
    name: 'absent-for-a-while',
    sizes: disks(2),
    script: `${filled('-l 1 -n 2 -e 1.2 "$@"')}; mdadm -S /dev/md0; mdadm -A --run /dev/md0 $2; ${changed}`,
    hasStaleMember: true,
  },
  { name: 'spare', sizes: disks(4), script: `${filled('-l 5 -n 3 -x 1 -c 16 "$@"')}; keep /dev/md0 md` },
  {
    name: 'half-rebuilt',
    sizes: disks(3),
    script: `${filled('-l 5 -n 3 -c 16 missing $2 $3')}; echo 1024 >${SYS}/sync_max
      mdadm /dev/md0 --add $1; sleep 1; keep /dev/md0 md`,
  },
  {
    name: 'replaced',
    sizes: disks(4),
    script: `${filled('-l 5 -n 3 -x 1 -c 16 "$@"')}; mdadm /dev/md0 --fail $2; sleep 1; mdadm --wait /dev/md0 || :; ${changed}`,
  },
  {
    name: 'bad-blocks',
    sizes: Array(3).fill(6144 * KiB),
    script: `${filled('-l 5 -n 3 -c 16 --data-offset=2M "$@"')}
      echo 4160 16 >${SYS}/rd0/bad_blocks; poke /dev/md0 4000000 1; keep /dev/md0 md
      mdadm -S /dev/md0; poke $1 $((4160 * 512)) 8192`,
  },
  {
    name: 'grown',
    sizes: Array(4).fill(6144 * KiB),
    script: `${filled('-l 5 -n 3 -x 1 -c 16 --data-offset=3M "$@"')}; mdadm --grow /dev/md0 -n 4; sleep 1; mdadm --wait /dev/md0 || :; ${changed}`,
  },
  {
    name: 'reshaping',
    sizes: disks(4),
    script: `${filled('-l 5 -n 3 -x 1 -c 16 "$@"')}; echo 1024 >${SYS}/sync_max; echo frozen >${SYS}/sync_action
      echo 4 >${SYS}/raid_disks; echo reshape >${SYS}/sync_action; sleep 1`,
    refused: { md: /reshape/ },
  },
  {
    name: 'layout-recorded-later',
    sizes: [2332, 2700, 2700, 2900].map((size) => size * KiB),
    script: `${filled('-l 0 -n 4 -c 4 -p alternate "$@"')}; keep /dev/md0 md; mdadm -S /dev/md0
      mdadm -A /dev/md0 --update=layout-unspecified "$@" || :; mdadm -S /dev/md0 || :
      mdadm --assemble /dev/md0 --update=layout-alternate "$@"`,
  },
  {
    name: 'journal',
    sizes: [...disks(3), 16384 * KiB],
    script: 'create -l 5 -n 3 -c 16 --assume-clean --write-journal $4 $1 $2 $3',
    refused: { md: /journal/ },
  },
];

const nested = (lower, upper) => ({
  name: `nested${upper}-on${lower}`.replaceAll(' ', ''),
  sizes: Array(4).fill(4096 * KiB),
  script: `for n in 1 2; do mdadm --create /dev/md$n --run --quiet --homehost=host ${lower} -n 2 $1 $2; shift 2; done; sleep 1
    ${filled(`${upper} -n 2 /dev/md1 /dev/md2`)}; keep /dev/md0 md; mdadm --wait /dev/md1 /dev/md2 || :; mdadm -S /dev/md0 /dev/md1 /dev/md2`,
  beneath: ['md1', 'md2'],
});

/** Where the lower array's data starts with its members, they show the upper one's superblock too. */
export const NESTED = [
  nested('-l 1 -e 1.2', '-l 0 -c 16 -e 1.2'),
  nested('-l 1 -e 1.0', '-l 0 -c 16 -e 1.2'),
  nested('-l 1 -e 0.90', '-l 0 -c 16 -e 1.0'),
  nested('-l 0 -c 16 -e 1.0', '-l 1 -e 1.1'),
];

/** Images of an array that is running, and has just written to its start. */
export const CRASHED = [
  '-b none',
  '-b internal --bitmap-chunk 256',
  '-b internal --bitmap-chunk 256 -e 0.90',
].map((options, index) => ({
  name: `crashed-${index}`,
  sizes: disks(3),
  script: `${filled(`-l 5 -n 3 -c 16 ${options} "$@"`)}; mdadm -S /dev/md0; mdadm -A /dev/md0 "$@"
    echo 0 >${SYS}/safe_mode_delay; poke /dev/md0 5000 90000; keep /dev/md0 md
    for n in 1 2 3; do cp disk$n live$n; done; mdadm -S /dev/md0; for n in 1 2 3; do cp live$n disk$n; done`,
  hasBitmap: index > 0,
}));

export const DIVERGED = {
  name: 'diverged',
  sizes: disks(2),
  script: `${filled('-l 1 -n 2 -e 1.2 "$@"')}; n=1
    for disk; do mdadm -S /dev/md0; mdadm -A --run /dev/md0 $disk; fill /dev/md0 1$n; keep /dev/md0 md$n; n=2; done`,
};
