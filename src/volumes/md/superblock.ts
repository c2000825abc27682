// The superblocks of Linux RAID: version 0.90, in its maker's byte order, and version 1.
import { damaged, unsupported } from '../../base/error.js';
import { struct } from '../../base/struct.js';
import { KiB, SECTOR } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import type { Range } from '../../disk/salvage.js';
import { RAID_MAGIC, raidPlacesAtEnd } from '../probe/containers.js';
import { paddedText } from '../probe/volume.js';
import { MAX_MEMBERS, RESHAPE_UNDER_WAY } from '../raid/array.js';
import { newestOf } from '../raid/members.js';
import { asFault } from '../raid/part.js';

/** Sizes and offsets are in bytes. */
export interface Superblock {
  version: string;
  uuid: string;
  /** Without its host. */
  name: string;
  fullName?: string;
  created: number;
  level: number;
  /** Nothing for a RAID 0 that does not record it. */
  layout?: number;
  chunk: number;
  count: number;
  /** How much of each member an array with redundancy uses. */
  legSize: number;
  events: number;
  /** Up to where the members are in step. A clean stop leaves more than their size. */
  syncedTo: number;
  bitmapAt?: number;
  /** By the number of a member, its role. Spares and failed members have none. */
  roles: (number | undefined)[];
  /** What keeps the array from being read. */
  hindrance?: string;
  number: number;
  isRebuilding: boolean;
  isWriteMostly: boolean;
  data: Range;
  /** From the start of the member. */
  badBlocks: Range[];
}

const SIZE = 4 * KiB;

const OLD = struct('LE', {
  minor: [8, 'u32'],
  created: [24, 'u32'],
  level: [28, 'u32'],
  legKiB: [32, 'u32'],
  count: [40, 'u32'],
  unit: [44, 'u32'],
  state: [132, 'u32'],
  checksum: [152, 'u32'],
  events: [156, 8],
  checkpointEvents: [164, 8],
  checkpoint: [172, 'u32'],
  layout: [256, 'u32'],
  chunk: [260, 'u32'],
  number: [3968, 'u32'],
});
const OLD_UUID_WORDS = [20, 52, 56, 60];
const OLD_MEMBER = struct('LE', { role: [12, 'u32'], state: [16, 'u32'] });
const OLD_MEMBERS = { at: 512, size: 128, count: 27 };
const OLD_STATE = { faulty: 1, inSync: 4, writeMostly: 512 };
const OLD_ARRAY_STATE = { clean: 1, bitmap: 256 };

const NEW = struct('LE', {
  features: [8, 'u32'],
  uuid: [16, 16],
  name: [32, 32],
  created: [64, 'u32'],
  level: [72, 'u32'],
  layout: [76, 'u32'],
  legSectors: [80, 'u64'],
  chunkSectors: [88, 'u32'],
  count: [92, 'u32'],
  bitmapOffset: [96, 'u32'],
  dataSector: [128, 'u64'],
  dataSectors: [136, 'u64'],
  number: [160, 'u32'],
  flags: [184, 'u8'],
  badShift: [185, 'u8'],
  badSectors: [186, 'u16'],
  badOffset: [188, 'u32'],
  events: [200, 'u64'],
  syncedSectors: [208, 'big'],
  checksum: [216, 'u32'],
  roleCount: [220, 'u32'],
});
const OWN_SECTOR_AT = 144;
const ROLES_AT = 256;
const FEATURE = {
  bitmap: 1,
  rebuilding: 2,
  reshaping: 4,
  badBlocks: 8,
  journal: 512,
  raid0Layout: 4096,
  all: 8191,
};

/** The sum of the words but for the checksum's own, with the carry added once. */
function checkSum(bytes: Buffer, checksum: number): void {
  const words = Buffer.concat([bytes], bytes.length + (bytes.length % 4));
  let sum = -checksum;
  for (let at = 0; at < words.length; at += 4) sum += words.readUInt32LE(at);
  if ((sum + Math.floor(sum / 2 ** 32)) % 2 ** 32 !== checksum)
    throw damaged('its RAID superblock fails its checksum');
}

const uuidText = (bytes: Buffer): string => bytes.toString('hex').match(/.{8}/g)!.join(':');

function parseOld(bytes: Buffer, place: number): Superblock | undefined {
  const isBigEndian = bytes.readUInt32BE(0) === RAID_MAGIC;
  if (isBigEndian) bytes.swap32();
  if (bytes.readUInt32LE(0) !== RAID_MAGIC || bytes.readUInt32LE(4) !== 0) return undefined;
  const block = OLD.read(bytes);
  checkSum(bytes, block.checksum);
  const members = Array.from({ length: OLD_MEMBERS.count }, (_, index) =>
    OLD_MEMBER.read(bytes, OLD_MEMBERS.at + index * OLD_MEMBERS.size),
  );
  const [low, high] = isBigEndian ? [4, 0] : [0, 4];
  const checkpoint = block.events.equals(block.checkpointEvents) ? block.checkpoint * SECTOR : 0;
  const level = block.level | 0;
  return {
    version: '0.90',
    uuid: uuidText(Buffer.concat(OLD_UUID_WORDS.map((at) => bytes.subarray(at, at + 4))).swap32()),
    name: `${block.unit}`,
    created: block.created,
    level,
    layout: level === 0 ? undefined : block.layout,
    chunk: block.chunk,
    count: block.count,
    legSize: block.legKiB * KiB,
    events: block.events.readUInt32LE(high) * 2 ** 32 + block.events.readUInt32LE(low),
    syncedTo: block.state & OLD_ARRAY_STATE.clean ? Number.MAX_SAFE_INTEGER : checkpoint,
    bitmapAt: block.state & OLD_ARRAY_STATE.bitmap ? place + SIZE : undefined,
    roles: members.map(({ role, state }) =>
      state & OLD_STATE.inSync && !(state & OLD_STATE.faulty) ? role : undefined,
    ),
    hindrance: block.minor > 90 ? RESHAPE_UNDER_WAY : undefined,
    number: block.number,
    isRebuilding: false,
    isWriteMostly: Boolean((members[block.number]?.state ?? 0) & OLD_STATE.writeMostly),
    data: { offset: 0, length: place },
    badBlocks: [],
  };
}

/** Each entry has a start above ten bits of length. */
function badBlocksIn(list: Buffer, unit: number): Range[] {
  const ranges: Range[] = [];
  for (let at = 0; at < list.length && list.readBigInt64LE(at) !== -1n; at += 8) {
    const entry = list.readBigUInt64LE(at);
    ranges.push({ offset: Number(entry >> 10n) * unit, length: Number(entry & 1023n) * unit });
  }
  return ranges;
}

function hindranceOf(features: number): string | undefined {
  if (features & FEATURE.reshaping) return RESHAPE_UNDER_WAY;
  if (features & FEATURE.journal) return 'it has a write journal, which may hold newer data than its members';
  return features > FEATURE.all ? `it has unknown features (0x${features.toString(16)})` : undefined;
}

async function parseNew(disk: Disk, bytes: Buffer, place: number): Promise<Superblock | undefined> {
  if (bytes.readUInt32LE(0) !== RAID_MAGIC || bytes.readUInt32LE(4) !== 1) return undefined;
  if (Number(bytes.readBigUInt64LE(OWN_SECTOR_AT)) * SECTOR !== place) return undefined;
  const block = NEW.read(bytes);
  const { features, roleCount, badSectors } = block;
  if (ROLES_AT + 2 * roleCount > SIZE) throw damaged(`its RAID superblock claims ${roleCount} members`);
  checkSum(bytes.subarray(0, ROLES_AT + 2 * roleCount), block.checksum);
  let badBlocks: Range[] = [];
  if (features & FEATURE.badBlocks) {
    if (badSectors > 128 || block.badShift > 32) throw damaged('its list of bad blocks is impossibly large');
    const at = place + (block.badOffset | 0) * SECTOR;
    const list = await readBytes(disk, at, badSectors * SECTOR, 'its list of bad blocks');
    badBlocks = badBlocksIn(list, SECTOR * 2 ** block.badShift);
  }
  const fullName = paddedText(block.name);
  const roles = Array.from({ length: roleCount }, (_, index) => bytes.readUInt16LE(ROLES_AT + 2 * index));
  return {
    version: place === 0 ? '1.1' : place === SIZE ? '1.2' : '1.0',
    uuid: uuidText(block.uuid),
    name: fullName.slice(fullName.indexOf(':') + 1),
    fullName,
    created: block.created,
    level: block.level | 0,
    layout: block.level === 0 && !(features & FEATURE.raid0Layout) ? undefined : block.layout,
    chunk: block.chunkSectors * SECTOR,
    count: block.count,
    legSize: block.legSectors * SECTOR,
    events: block.events,
    syncedTo: Number(block.syncedSectors) * SECTOR,
    bitmapAt: features & FEATURE.bitmap ? place + (block.bitmapOffset | 0) * SECTOR : undefined,
    roles: roles.map((role) => (role < block.count ? role : undefined)),
    hindrance: hindranceOf(features),
    number: block.number,
    isRebuilding: Boolean(features & FEATURE.rebuilding),
    isWriteMostly: Boolean(block.flags & 1),
    data: { offset: block.dataSector * SECTOR, length: block.dataSectors * SECTOR },
    badBlocks,
  };
}

/**
 * Of several superblocks the latest counts, as it does to mdadm, and the others are left from earlier arrays. But an
 * array whose data starts where its members do shows its own content through them, and that may be a member in turn.
 */
function chooseAmong(found: Superblock[], size: number): Superblock {
  const latest = newestOf(found, ({ created }) => created);
  const end = latest.data.offset + latest.data.length;
  const holdsLatest = ({ data, level }: Superblock): boolean =>
    latest.data.offset > 0 && data.offset === 0 && (level === 1 ? end <= data.length : end > size);
  return found.find(holdsLatest) ?? latest;
}

export async function readSuperblock(disk: Disk): Promise<Superblock> {
  const [oldPlace, endPlace] = raidPlacesAtEnd(disk.size);
  const places = new Set([0, SIZE, endPlace, oldPlace]);
  const found: Superblock[] = [];
  let fault = damaged('its RAID superblock is not where it belongs');
  for (const place of [...places].filter((at) => at >= 0 && at + SIZE <= disk.size)) {
    try {
      const bytes = await readBytes(disk, place, SIZE, 'its RAID superblock');
      const block = (await parseNew(disk, bytes, place)) ?? (place === oldPlace && parseOld(bytes, place));
      if (block) found.push(block);
    } catch (error) {
      fault = asFault(error);
    }
  }
  if (found.length === 0) throw fault;
  const block = chooseAmong(found, disk.size);
  if (block.count > MAX_MEMBERS) throw unsupported(`its array has more than ${MAX_MEMBERS} members`);
  if (block.count === 0) throw damaged('its array has no members');
  return block;
}
