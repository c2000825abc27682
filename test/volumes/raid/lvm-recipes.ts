// Volume groups for LVM and the kernel to make. `spare` is how many disks each of their volumes can do without.
import { random } from '../../support/data.js';

export const LVM_MODULES =
  'raid0 raid1 raid10 raid456 dm-raid dm-mirror dm-snapshot dm-thin-pool dm-zero dm-cache dm-cache-smq dm-writecache dm-integrity';

const MiB = 2 ** 20;
const group = (name, count, script, more = {}) => ({
  name,
  sizes: Array(count).fill((more.size ?? 16) * MiB),
  script: `${more.before ?? ''}\nvgcreate -q -s ${more.extent ?? '128k'} vg "$@"\n${script}\nvgchange -an vg`,
  ...more,
});
const lv = (name, options, disks = '') => `lvcreate -qy -n ${name} ${options} vg ${disks}`;

/** Linear, striped, thin and snapshot volumes, scattered as the seed has it. */
export function randomGroups(seed) {
  const next = random(seed);
  const pokes = (name, size, count = 4) =>
    Array.from(
      { length: count },
      () => `poke /dev/vg/${name} ${next(size - 200_000)} ${1 + next(200_000)}`,
    ).join('; ');
  const extents = () => `-l ${2 + next(9)}`;
  return [
    group(
      `${seed}-plain`,
      3,
      `${lv('root', extents(), '$2')}; ${lv('home', `${extents()} -i ${2 + next(2)} -I ${4 << next(5)}`)}
      lvextend vg/root -l +${1 + next(5)} $1; lvextend vg/home -l +6 -i 2 -I ${4 << next(5)}; lvextend vg/root -l +3 $3
      fill /dev/vg/root 1; fill /dev/vg/home 2
      lvcreate -qy -s -n snap -L 3m -c ${4 << next(3)} vg/root; fill /dev/vg/root 3; ${pokes('snap', 600_000)}
      lvcreate -qy -s -n later -L 2m vg/home; ${pokes('home', 900_000)}; keep_lvs root home snap later`,
      { before: `pvcreate -q --metadatacopies 2 $1; pvcreate -q --metadatacopies 0 $3` },
    ),
    group(
      `${seed}-thin`,
      2,
      `${lv('pool', `-T -L 20m -c ${64 << next(2)} --poolmetadatasize 2m --poolmetadataspare n`)}
      lvcreate -qy -n thin -V 6m vg/pool; ${pokes('thin', 6 * MiB)}
      lvcreate -qy -s -kn -n snap vg/thin; ${pokes('thin', 6 * MiB)}; ${pokes('snap', 6 * MiB)}
      ${lv('base', '-L 1m')}; fill /dev/vg/base 4; keep_lvs base; lvchange -an -pr vg/base
      lvcreate -qy -s -kn -n outer --thinpool pool vg/base; lvextend -L 2m vg/outer; ${pokes('outer', 2 * MiB, 2)}
      keep_lvs thin snap outer`,
    ),
  ];
}

/** Every type of RAID volume. */
export function randomRaids(seed) {
  const next = random(seed);
  const raids = (name, count, spare, types) => {
    const make = ([type, options]) =>
      `${lv(type, `--type ${type} -l ${6 + next(9)} ${options}${options.includes('-i') ? ` -I ${4 << next(5)}` : ''}`)}`;
    const names = types.map(([type]) => type).join(' ');
    const script = `${types.map(make).join('\n')}\n${spare ? `synced ${names}` : ''}
      for name in ${names}; do fill /dev/vg/$name ${next(9999)}; done; keep_lvs ${names}`;
    return group(`${seed}-${name}`, count, script, { spare });
  };
  const family = (level, suffixes) => suffixes.map((suffix) => [`raid${level}${suffix}`, '-i 3']);
  return [
    raids('raid0', 3, 0, family(0, ['', '_meta'])),
    raids('raid5', 4, 1, [
      ['raid1', '-m 1'],
      ['raid10', '-i 2 -m 1'],
      ['raid4', '-i 3'],
      ...family(5, ['', '_la', '_ra', '_rs', '_n']),
    ]),
    raids('raid6', 5, 2, family(6, ['', '_nr', '_nc', '_n_6', '_ls_6', '_ra_6'])),
    raids('mirror', 3, 1, [['mirror', '-m 1']]),
  ];
}

/**
 * Changes the origin behind the cache's back, so that only a reader of the cache agrees with the kernel. It does so
 * twice, since the kernel writes chunks back while it is read.
 */
const OUTDATE_ORIGIN = `vgchange -an vg; poke $1 ${MiB} ${4 * MiB}; vgchange -ay vg; keep_lvs slow
  vgchange -an vg; poke $1 ${MiB} ${4 * MiB}
  if cmp -s -n ${4 * MiB} -i ${MiB}:0 $1 slow.kernel; then exit 1; fi`;

const cached = (name, attach, more = {}) =>
  group(
    name,
    2,
    `${lv('slow', '-L 4m', '$1')}; fill /dev/vg/slow 1; ${attach}
    for n in 2 3 4; do dd if=/srv/noise of=/dev/vg/slow bs=64k seek=$((45 - n * 9)) count=5 skip=$n oflag=direct; done
    keep_lvs slow
    ${more.after ?? ''}`,
    { size: 32, ...more },
  );
const fast = lv('fast', '-L 16m -an', '$2');

/** Groups with a history. `refused` names the volumes that must have no disk, with why. */
export const HISTORIES = [
  group(
    'stale-leg',
    3,
    `${lv('one', '--type raid1 -m 1 -L 1m', '$1 $2')}; ${lv('five', '--type raid5 -i 2 -L 1m')}; synced one five
    fill /dev/vg/one 1; fill /dev/vg/five 1; vgchange -an vg; losetup -d $1
    vgchange -ay --activationmode degraded vg; fill /dev/vg/one 2; fill /dev/vg/five 3; keep_lvs one five`,
    { hasStaleMember: true },
  ),
  group(
    'old-metadata',
    2,
    `${lv('gone', '-L 1m', '$2')}; dd if=$1 of=old bs=1M count=1; lvremove -qy vg/gone
    ${lv('new', '-L 2m', '$2')}; fill /dev/vg/new 1; keep_lvs new; dd if=old of=$1 conv=fsync; dmsetup remove_all; exit`,
  ),
  group(
    'wrapped-metadata',
    1,
    `${lv('a', '-L 1m')}; fill /dev/vg/a 1; keep_lvs a; for n in $(seq 14); do echo vgchange --addtag $n-$(seq -s _ 200) vg; done | lvm`,
    { before: 'pvcreate -q --metadatasize 60k --dataalignment 64k $1' },
  ),
  group(
    'deep-thin',
    1,
    `${lv('pool', '-T -L 38m -c 64 --poolmetadatasize 2m --poolmetadataspare n')}; lvcreate -qy -n thin -V 40m vg/pool
    poke /dev/vg/thin 18000000 19000000; poke /dev/vg/thin 70000 900000; keep_lvs thin`,
    { size: 44 },
  ),
  group(
    'snapshots',
    1,
    `${lv('a', '-L 3m')}; fill /dev/vg/a 1; lvcreate -qy -s -n full -L 256k vg/a; lvcreate -qy -s -n wide -L 4m vg/a
    fill /dev/vg/a 2; lvcreate -qy -s -n empty -L 1m vg/a; keep_lvs a wide empty`,
    { refused: { full: /invalid/ } },
  ),
  group(
    'merging',
    1,
    `${lv('a', '-L 2m')}; fill /dev/vg/a 1; keep_lvs a; lvcreate -qy -s -n back -L 3m vg/a; poke /dev/vg/a 5000 700000
    vgchange -an vg; lvconvert --merge vg/back`,
  ),
  group(
    'moving',
    2,
    `${lv('a', '-L 1m', '$1')}; fill /dev/vg/a 1; ${lv('b', '-L 1m', '$1')}
    timeout -s KILL 8 pvmove -i +5 $1 $2 || :; fill /dev/vg/b 2; keep_lvs a b; dmsetup remove_all; exit`,
  ),
  group(
    'reshaped',
    4,
    `${lv('a', '--type raid5 -i 2 -L 2m')}; synced a; fill /dev/vg/a 1; lvconvert -y --stripes 3 vg/a; sleep 3; synced a
    vgchange -an vg; vgchange -ay vg; fill /dev/vg/a 2; keep_lvs a`,
    { spare: 1, extent: '1m' },
  ),
  group(
    'split-image',
    2,
    `${lv('a', '--type raid1 -m 1 -L 1m')}; synced a; fill /dev/vg/a 1; lvconvert -y --splitmirrors 1 --trackchanges vg/a $1
    fill /dev/vg/a 2; keep_lvs a; keep /dev/mapper/vg-a_rimage_0 a_rimage_0`,
    { hasStaleMember: true },
  ),
  group(
    'converted',
    4,
    `${lv('a', '-L 1m')}; fill /dev/vg/a 1; lvconvert -y --type raid1 -m 1 -R 256k vg/a; synced a; lvconvert -y --type raid5 vg/a
    ${lv('b', '-L 3m -i 3')}; fill /dev/vg/b 2; lvconvert -y --type raid4 -R 256k vg/b; synced a b; keep_lvs a b`,
    { spare: 1 },
  ),
  group(
    'thin-on-raid',
    3,
    `${lv('pool', '--type raid5 -i 2 -L 8m')}; ${lv('map', '--type raid1 -m 1 -L 2m')}; synced pool map
    lvconvert -y --thinpool vg/pool --poolmetadata vg/map --poolmetadataspare n
    lvcreate -qy -n thin -V 6m vg/pool; poke /dev/vg/thin 70000 3000000; keep_lvs thin`,
    { spare: 1 },
  ),
  group(
    'remedied',
    2,
    `${lv('a', '--type raid1 -m 1 --raidintegrity y -L 4m')}; ${lv('b', '-L 4m', '$1')}; ${lv('fast', '-L 8m -an', '$2')}
    lvconvert -qy --type writecache --cachevol fast vg/b; synced a; fill /dev/vg/a 1; fill /dev/vg/b 2; keep_lvs a b
    lvconvert --raidintegrity n vg/a; lvconvert --splitcache vg/b; lvremove -qy vg/fast`,
    { size: 32 },
  ),
  ...['writethrough', 'writeback'].flatMap((mode) =>
    ['cachevol', 'cachepool'].map((kind) =>
      cached(
        `${kind}-${mode}`,
        `${fast}; lvconvert -qy --type cache --${kind} fast --cachemode ${mode} ${kind === 'cachepool' ? '--poolmetadataspare n' : ''} vg/slow`,
        { after: mode === 'writeback' ? OUTDATE_ORIGIN : '' },
      ),
    ),
  ),
  cached('writecache', `${fast}; lvconvert -qy --type writecache --cachevol fast vg/slow`, {
    refused: { slow: /writecache/ },
  }),
  group('integrity', 2, lv('a', '--type raid1 -m 1 --raidintegrity y -L 4m'), {
    size: 32,
    refused: { a: /integrity/ },
  }),
];

/** Images of a RAID volume that is in use, and has just written to its start. */
export const CRASHED = group(
  'crashed',
  3,
  `${lv('a', '--type raid5 -i 2 -L 4m -R 256k')}; synced a; fill /dev/vg/a 1; vgchange -an vg; vgchange -ay vg
  poke /dev/vg/a 5000 90000; for n in 1 2 3; do cp disk$n live$n; done; keep_lvs a
  vgchange -an vg; for n in 1 2 3; do cp live$n disk$n; done; exit`,
  { hasBitmap: true },
);
