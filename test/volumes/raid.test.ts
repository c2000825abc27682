// test/long/raid-kernel.test.ts has every layout. Here the kernel makes one of each kind of volume.
import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { damaged, serverFailure } from '../../src/base/error.js';
import { fromBytes } from '../../src/disk/compose.js';
import { assemble } from '../../src/volumes/raid/array.js';
import { expectBytes, expectDisk, noise, random, readRange } from '../support/data.js';
import { vdmountOk } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { oldRaidMember, physicalVolume, raidMember } from './raid/built.js';
import { makeInGuest } from './raid/guest.js';
import { judge, madeIn } from './raid/judge.js';
import { LVM_MODULES, randomGroups } from './raid/lvm-recipes.js';
import { MD_MODULES, randomArrays } from './raid/md-recipes.js';
import { treeOf } from './tree.js';

const KiB = 1024;

function treeIn(members) {
  const at = scratch();
  return treeOf(
    members.map((bytes, index) => (fs.writeFileSync(at(`disk${index}`), bytes), at(`disk${index}`))),
  );
}

/** LVM on RAID 5 on partitions that end with their disks, so that each disk looks like a member too. */
const STACKED = {
  name: 'stacked',
  sizes: Array(3).fill(3072 * KiB),
  script: `parts=$(for n in 1 2 3; do echo 128, | sfdisk -q disk$n; losetup -f --show -o 64KiB disk$n; done)
    create -l 5 -n 3 -e 0.90 -c 32 --assume-clean $parts; fill /dev/md0 1
    vgcreate -q -s 256k vg /dev/md0; lvcreate -qy -n root -L 1m vg; lvcreate -qy -n home -L 2m vg
    keep_lvs root home; vgchange -an vg`,
};

test('arrays and logical volumes read as the kernel reads them', { timeout: 300_000 }, async () => {
  const at = scratch();
  const arrays = randomArrays(7).filter(({ name }) => /-(0-original|6-left-symmetric|10-f2)$/.test(name));
  const recipes = [...arrays, ...randomGroups(7)];
  await makeInGuest(at(), `${MD_MODULES} ${LVM_MODULES}`, [...recipes, STACKED]);
  for (const recipe of recipes) await judge(at(), recipe);

  const { disks, kernel } = madeIn(at(), STACKED);
  await vdmountOk('convert', '--volume', 'vg/home', disks[2], '--with', disks[0], at('home.raw'));
  expectBytes(fs.readFileSync(at('home.raw')), kernel.home);
});

describe('members that fail to read', () => {
  const SIZE = 64 * KiB;

  /** Fails the 4 KiB blocks that `isBad` picks, after soiling the buffer. */
  function failing(bytes, isBad, error = damaged('a bad sector')) {
    const disk = fromBytes(bytes);
    async function read(into, offset) {
      for (let block = offset >> 12; block << 12 < offset + into.length; block++) {
        if (isBad(block)) return (into.fill(0x5a), Promise.reject(error));
      }
      return disk.read(into, offset);
    }
    return { disk: { ...disk, read }, members: [{ name: 'member', disk }] };
  }

  /** Three members of data, then P and Q. */
  const data = [1, 2, 3].map((seed) => noise(SIZE, seed));
  const double = (byte) => (byte << 1) ^ (byte & 0x80 ? 0x11d : 0);
  const p = data[0].map((byte, at) => byte ^ data[1][at] ^ data[2][at]);
  const q = data[0].map((byte, at) => byte ^ double(data[1][at] ^ double(data[2][at])));
  const rows = Buffer.concat(
    [0, 1, 2, 3].flatMap((row) => data.map((one) => one.subarray(row << 14, (row + 1) << 14))),
  );

  test.each([
    { level: 1, members: [p, p, p], spare: 2, expected: p },
    { level: 10, layout: 0x102, members: [p, p], spare: 1, expected: p },
    { level: 4, members: [...data, p], spare: 1, expected: rows },
    { level: 6, layout: 5, members: [...data, p, q], spare: 2, expected: rows },
  ])('are made up from the others in RAID $level', async ({ level, layout, members, spare, expected }) => {
    const diskOf = (legs) => assemble({ level, layout, chunk: 16 * KiB, legs, legSize: SIZE }).disk;
    const next = random(level);
    const bad = Array.from({ length: 16 }, () => Array.from({ length: spare }, () => next(members.length)));
    await expectDisk(
      diskOf(members.map((bytes, index) => failing(bytes, (block) => bad[block].includes(index)))),
      expected,
    );

    const tooMany = (error) =>
      diskOf(members.map((bytes, index) => failing(bytes, (block) => block === 1 && index <= spare, error)));
    await expect(readRange(tooMany())).rejects.toMatchObject({ code: 'EIO' });
    expectBytes(await readRange(tooMany(), 1, 4000), expected.subarray(1, 4001));
    await expect(readRange(tooMany(serverFailure('no answer', {})))).rejects.toMatchObject({
      failure: 'unanswered',
    });
  });
});

describe('what cannot be proved', () => {
  const RAID5 = { level: 5, layout: 2, count: 3 };
  const MIRROR = { level: 1, count: 2 };
  const [FEATURES, EVENTS] = [8, 200];
  const dataOf = (member) => member.subarray(12 * KiB);

  test.each([
    ['a reshape', { [FEATURES]: 4 }, /reshape is in progress/],
    ['a journal', { [FEATURES]: 512 }, /journal/],
    ['a feature of the future', { [FEATURES]: 1 << 20 }, /unknown features/],
    ['an unknown layout', { 76: 11 }, /unknown layout/],
  ])('%s gives no disk', async (_, words, reason) => {
    const tree = await treeIn([0, 1, 2].map((role) => raidMember(role, RAID5, words)));
    expect(tree.obstacle('md/data')).toEqual({ state: 'unsupported', reason: expect.stringMatching(reason) });
  });

  test.each([
    ['stale', { [EVENTS]: 8 }],
    ['half rebuilt', { [FEATURES]: 2 }],
    ['a spare', { 256: 0x1ffff }],
  ])('a member that is %s is left out', async (why, words) => {
    const members = [raidMember(0, MIRROR, words), raidMember(1, MIRROR)];
    const tree = await treeIn(members);
    expectBytes(await tree.bytes('md/data'), dataOf(members[1]));
    expect(tree.node('md/data').volume.facts).toContainEqual([
      'Left out',
      expect.stringContaining(`disk0 (${why}`),
    ]);
  });

  test('of two members with one count of events, the one that has dropped the other is right', async () => {
    const members = [raidMember(0, MIRROR), raidMember(1, MIRROR, { 256: 0x1fffe })];
    for (const order of [members, members.toReversed()])
      expectBytes(await (await treeIn(order)).bytes('md/data'), dataOf(members[1]));
  });

  test('an image that LVM has split off, or that its twin has dropped, is left out whatever its events', async () => {
    const splitOff = physicalVolume('raid1', (text) => text.replace('"i0" status = [', '$&"VISIBLE"'));
    const dropped = physicalVolume('raid1');
    dropped[48 * KiB + 24] = 1;
    for (const disk of [splitOff, dropped]) {
      disk.fill('stale', 16 * KiB, 48 * KiB);
      expectBytes(await (await treeIn([disk])).bytes('vg/top'), noise(32 * KiB));
    }
  });

  test('a member whose superblock fails its checksum is left out', async () => {
    const members = [raidMember(0, MIRROR), raidMember(1, MIRROR)];
    members[0][4 * KiB + 128]--;
    const tree = await treeIn(members);
    expectBytes(await tree.bytes('md/data'), dataOf(members[1]));
    expect(tree.obstacle('disk0.md').reason).toMatch(/checksum/);
  });

  test.each([
    [
      'parity after a crash',
      [0, 1].map((role) => raidMember(role, RAID5, { 208: 32, 212: 0 })),
      /not stopped cleanly/,
    ],
    ['a recorded bad block', [raidMember(0, MIRROR, { [FEATURES]: 8 })], /bad blocks/],
    ['a member that is cut short', [raidMember(0, MIRROR).subarray(0, 40 * KiB)], /shorter/],
    [
      'RAID 0 of an unknown layout',
      [0, 1, 2].map((role) => raidMember(role, { level: 0, count: 3, size: role ? 32_768 : 12_288 })),
      /layouts/,
    ],
  ])('%s gives EIO', async (_, members, reason) => {
    const tree = await treeIn(members);
    expect(tree.node('md/data').volume.gaps).toMatch(reason);
    await readRange(tree.disk('md/data'), 0, 4 * KiB);
    await expect(tree.bytes('md/data')).rejects.toMatchObject({
      code: 'EIO',
      message: expect.stringMatching(reason),
    });
  });

  test('two images of one member are not chosen between', async () => {
    const tree = await treeIn([0, 1, 1].map((role) => raidMember(role, RAID5)));
    expect(tree.obstacle('md/data').reason).toMatch(/disk1 and disk2 are copies/);
  });

  test('clones of a mirror or a volume group stay apart', async () => {
    const tree = await treeIn([
      oldRaidMember(0),
      oldRaidMember(0),
      physicalVolume('thin'),
      physicalVolume('thin'),
    ]);
    expect(tree.names.toSorted()).toEqual(['md3@disk0', 'md3@disk1', 'vg/top@disk2', 'vg/top@disk3']);
  });

  test.each([
    ['striped', '"b", 0', '"top", 0', /made of itself/],
    ['striped', 'type = "striped" stripe_count = 2', 'type = "vdo"', /vdo volumes are not supported/],
    ['thin', 'transaction_id = 1', 'transaction_id = 5', /not the one/],
    ['raid1', '"raid1"', '"raid5" stripe_size = 8', /conversion/],
  ])('a %s volume with %s changed to %s gives no disk', async (kind, from, to, reason) => {
    const tree = await treeIn([physicalVolume(kind, (text) => text.replace(from, to))]);
    expect(tree.obstacle('vg/top').reason).toMatch(reason);
  });

  test('a cache gives its own chunks under writeback alone', async () => {
    const expected = noise(32 * KiB);
    const through = physicalVolume('cache', (text) => text.replace('writeback', 'writethrough'));
    expectBytes(await (await treeIn([through])).bytes('vg/top'), expected);
    noise(8 * KiB, 2).copy(expected, 12 * KiB, 4 * KiB);
    expectBytes(await (await treeIn([physicalVolume('cache')])).bytes('vg/top'), expected);
  });
});

test('version 0.90 from a big-endian machine', async () => {
  const member = oldRaidMember(1);
  member.subarray(64 * KiB).swap32();
  expectBytes(await (await treeIn([member])).bytes('md3'), noise(64 * KiB));
});
