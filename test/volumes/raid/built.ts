// Small members of Linux RAID and LVM, for the fuzzer and for states in which the kernel cannot be caught.
import crc32c from 'crc-32/crc32c.js';
import { checksumOf } from '../../../src/volumes/lvm/physical-volume.js';
import { mendRaid } from '../../hostile/fuzz/raid-seals.js';
import { noise } from '../../support/data.js';

const KiB = 1024;

/** Writes 32-bit words by their offsets. */
function put(bytes, words) {
  for (const [at, value] of Object.entries(words)) bytes.writeUInt32LE(value >>> 0, Number(at));
  return bytes;
}

/** A member of version 1.2 whose data is noise, so its copies and parity do not agree. `words` change its superblock. */
export function raidMember(role, { level, layout = 0, count, size = 64 * KiB }, words = {}) {
  const member = Buffer.concat([Buffer.alloc(12 * KiB), noise(size, role)]);
  const block = member.subarray(4 * KiB);
  put(block, {
    0: 0xa92b4efc,
    4: 1,
    16: 77,
    72: level,
    76: layout,
    80: size / 512,
    88: 8,
    92: count,
    128: 24,
    136: size / 512,
  });
  put(block, { 144: 8, 160: role, 184: 1 << 16, 188: 8, 200: 10, 208: -1, 212: -1, 220: count }).write(
    'host:data',
    32,
  );
  for (let number = 0; number < count; number++) block.writeUInt16LE(number, 256 + 2 * number);
  // Its list of bad blocks, which counts if a feature says so, has sector 13 of its data.
  put(member.fill(255, 8 * KiB, 9 * KiB), { [8 * KiB]: (37 << 10) | 1, [8 * KiB + 4]: 0 });
  mendRaid(put(block, words));
  return member;
}

/** One half of a mirror of version 0.90. */
export function oldRaidMember(role) {
  const block = put(Buffer.alloc(64 * KiB), {
    0: 0xa92b4efc,
    8: 90,
    20: 77,
    28: 1,
    32: 64,
    40: 2,
    44: 3,
    132: 1,
    156: 10,
  });
  mendRaid(put(block, { 528: 6, 652: 1, 656: 6, 3968: role }));
  return Buffer.concat([noise(64 * KiB), block]);
}

const EXTENT = 4 * KiB;
const FIRST_EXTENT = 12 * KiB;

function summedBlock(salt, words) {
  const block = put(Buffer.alloc(EXTENT), words);
  return put(block, { 0: ~crc32c.buf(block.subarray(4)) ^ salt });
}

/** A leaf of a tree, with room for four entries. */
const leaf = (own, entries) =>
  summedBlock(121107, {
    ...{ 4: 2, 8: own, 16: entries.length, 20: 4, 24: 8 },
    ...Object.fromEntries(
      entries.flatMap(([key, value], index) => [
        [32 + 8 * index, key],
        [64 + 8 * index, value],
      ]),
    ),
  });

const raidState = (role) =>
  put(Buffer.alloc(EXTENT), {
    0: 0x64526d44,
    4: 1,
    8: 2,
    12: role,
    16: 5,
    32: -1,
    36: -1,
    40: -1,
    44: -1,
    48: 1,
  });

/** What lies beneath `top` for each kind: linear volumes with their content, and the text of others. */
const KINDS = {
  striped: [
    { a: noise(4 * EXTENT, 1), b: noise(4 * EXTENT, 2) },
    'type = "striped" stripe_count = 2 stripe_size = 4 stripes = ["a", 0, "b", 0]',
  ],
  raid1: [
    { m0: raidState(0), i0: noise(8 * EXTENT), m1: raidState(1), i1: noise(8 * EXTENT) },
    'type = "raid1" raids = ["m0", "i0", "m1", "i1"]',
  ],
  mirror: [
    {
      log: put(Buffer.alloc(EXTENT), { 0: 0x4d695272, 4: 2, 8: 8, 1024: 0xf7 }),
      a: noise(8 * EXTENT),
      b: noise(8 * EXTENT),
    },
    'type = "mirror" mirror_log = "log" region_size = 8 mirrors = ["a", 0, "b", 0]',
  ],
  thin: [
    {
      map: Buffer.concat([
        summedBlock(160774, { 40: 2, 48: 1, 320: 1, 336: 8 }),
        leaf(1, [[1, 2]]),
        leaf(2, [
          [0, 2 << 24],
          [5, 1 << 24],
        ]),
      ]),
      data: noise(4 * EXTENT),
    },
    'type = "thin" thin_pool = "pool" device_id = 1',
    { pool: 'type = "thin-pool" metadata = "map" pool = "data" transaction_id = 1 chunk_size = 8' },
  ],
  cache: [
    {
      map: Buffer.concat([
        summedBlock(9031977, { 40: 2, 192: 1, 232: 8, 240: 2 }),
        leaf(1, [[0, 2]]),
        summedBlock(595846735, { 8: 2, 16: 2, 32: (3 << 16) | 1 }),
      ]),
      data: noise(2 * EXTENT, 2),
      slow: noise(8 * EXTENT),
    },
    'type = "cache" cache_pool = "pool" origin = "slow"',
    { pool: 'type = "cache-pool" metadata = "map" data = "data" cache_mode = "writeback" chunk_size = 8' },
  ],
  snapshot: [
    {
      base: noise(8 * EXTENT),
      store: put(Buffer.concat([Buffer.alloc(2 * EXTENT), noise(EXTENT, 1)]), {
        0: 0x70416e53,
        4: 1,
        8: 1,
        12: 8,
        [EXTENT]: 3,
        [EXTENT + 8]: 2,
      }),
    },
    'type = "snapshot" chunk_size = 8 origin = "base" cow_store = "store"',
  ],
};
export const LVM_KINDS = Object.keys(KINDS);

/** The only physical volume of a group with one visible volume. `edit` changes the metadata. */
export function physicalVolume(kind, edit = (text) => text) {
  const [linear, top, others = {}] = KINDS[kind];
  const volume = (name, extents, segment) =>
    `${name} { id = "${name}" status = [${name === 'top' ? '"VISIBLE"' : ''}]\nsegment1 { start_extent = 0 extent_count = ${extents} ${segment} } }\n`;
  let [volumes, used] = [volume('top', 8, top), 0];
  for (const [name, segment] of Object.entries(others)) volumes += volume(name, 8, segment);
  for (const [name, { length }] of Object.entries(linear)) {
    volumes += volume(name, length / EXTENT, `type = "striped" stripe_count = 1 stripes = ["pv0", ${used}]`);
    used += length / EXTENT;
  }
  const id = 'p'.repeat(32);
  const physical = `physical_volumes { pv0 { id = "${id}" pe_start = ${FIRST_EXTENT / 512} pe_count = ${used} } }`;
  const text = Buffer.from(
    edit(
      `vg { id = "g" seqno = 3 extent_size = 8 # a comment\n${physical}\nlogical_volumes {\n${volumes}} }\n\0`,
    ),
  );
  const disk = Buffer.concat([Buffer.alloc(FIRST_EXTENT), ...Object.values(linear)]);
  const [label, header] = [512, 4 * KiB].map((at) => disk.subarray(at, at + 512));
  label.write('LABELONE');
  label.write(`LVM2 001${id}`, 24);
  put(label, { 8: 1, 20: 32, 64: disk.length, 72: FIRST_EXTENT, 104: 4 * KiB, 112: 8 * KiB });
  put(label, { 16: checksumOf(label.subarray(20)) });
  header.write(' LVM2 x[5A%r0N*>', 4);
  put(header, { 20: 1, 24: 4 * KiB, 32: 8 * KiB, 40: 512, 48: text.length, 56: checksumOf(text) });
  put(header, { 0: checksumOf(header.subarray(4)) });
  text.copy(disk, 4 * KiB + 512);
  return disk;
}
