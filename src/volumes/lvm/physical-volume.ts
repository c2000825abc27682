// A physical volume's label, and the copies of its group's metadata that it holds.
import { crc32 } from 'node:zlib';
import { damaged, unsupported, type VdmountError } from '../../base/error.js';
import { struct } from '../../base/struct.js';
import { MiB, SECTOR } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import type { Range } from '../../disk/salvage.js';
import { hasMagic } from '../../disk/sample.js';
import { newestOf } from '../raid/members.js';
import { asFault } from '../raid/part.js';
import type { Member } from '../system.js';
import { parseText, type Section } from './text.js';

/** One version of a volume group's metadata. */
export interface GroupMetadata {
  group: Section;
  id: string;
  sequence: number;
  checksum: number;
  /** The IDs of its physical volumes. */
  volumeIds: string[];
}

export interface PhysicalVolume {
  member: Member;
  id: string;
  /** Its newest sound copy. A physical volume need not have any. */
  metadata?: GroupMetadata;
  /** Why a copy could not be read. */
  fault?: VdmountError;
}

const MAX_TEXT = 16 * MiB;
const LABEL_SECTORS = 4;
const LABEL = struct('LE', { ownSector: [8, 'big'], checksum: [16, 'u32'], headerAt: [20, 'u32'] });
const HEADER = struct('LE', { id: [0, 32], size: [32, 'big'] });
const AREA = struct('LE', { offset: [0, 'u64'], length: [8, 'u64'] });
const MAX_METADATA_AREAS = 2;
const AREA_MAGIC = ' LVM2 x[5A%r0N*>';
const AREA_HEADER = struct('LE', {
  checksum: [0, 'u32'],
  size: [32, 'u64'],
  textAt: [40, 'u64'],
  textLength: [48, 'u64'],
  textChecksum: [56, 'u32'],
  flags: [60, 'u32'],
});
const IGNORED = 1;

/** CRC-32 from LVM's own start, and not inverted at the end. */
export const checksumOf = (bytes: Buffer): number => ~crc32(bytes, ~0xf597a6cf >>> 0) >>> 0;

export const idOf = (section: Section): string => section.text('id').replaceAll('-', '');

/** A list of areas ends with an empty one. */
function areasAt(label: Buffer, at: number): Range[] {
  const areas: Range[] = [];
  for (let area = AREA.read(label, at); area.offset > 0; area = AREA.read(label, (at += AREA.size)))
    areas.push(area);
  return areas;
}

async function readLabel(disk: Disk): Promise<{ id: string; areas: Range[] }> {
  const head = await readBytes(disk, 0, LABEL_SECTORS * SECTOR, 'its LVM label');
  for (let sector = 0; sector < LABEL_SECTORS; sector++) {
    const label = head.subarray(sector * SECTOR, (sector + 1) * SECTOR);
    const { ownSector, checksum, headerAt } = LABEL.read(label);
    if (!hasMagic(label, 'LABELONE') || Number(ownSector) !== sector) continue;
    if (checksumOf(label.subarray(LABEL.offsetOf('headerAt'))) !== checksum) continue;
    const dataAreas = areasAt(label, headerAt + HEADER.size);
    const areas = areasAt(label, headerAt + HEADER.size + (dataAreas.length + 1) * AREA.size);
    return {
      id: HEADER.read(label, headerAt).id.toString('latin1'),
      areas: areas.slice(0, MAX_METADATA_AREAS),
    };
  }
  throw damaged('its LVM label fails its checksum');
}

/** The area is a ring of versions after its header, which points to the current one. */
async function readMetadata(disk: Disk, start: number): Promise<GroupMetadata | undefined> {
  const read = (at: number, length: number): Promise<Buffer> =>
    readBytes(disk, start + at, length, 'its LVM metadata');
  const header = await read(0, SECTOR);
  if (!hasMagic(header, AREA_MAGIC, 4) || checksumOf(header.subarray(4)) !== header.readUInt32LE(0)) {
    throw damaged('the header of its LVM metadata fails its checksum');
  }
  const { size, textAt, textLength, textChecksum, flags } = AREA_HEADER.read(header);
  if (textAt === 0 || flags & IGNORED) return undefined;
  if (textLength > MAX_TEXT) throw unsupported(`its LVM metadata is longer than ${MAX_TEXT} bytes`);
  const first = Math.min(textLength, size - textAt);
  const text = Buffer.concat([await read(textAt, first), await read(SECTOR, textLength - first)]);
  if (checksumOf(text) !== textChecksum) throw damaged('its LVM metadata fails its checksum');
  const [group] = parseText(text.toString().split('\0', 1)[0]!).sections();
  if (!group) throw damaged('its LVM metadata has no volume group');
  const volumeIds = group.sections('physical_volumes').map(idOf);
  return { group, id: group.text('id'), sequence: group.number('seqno'), checksum: textChecksum, volumeIds };
}

export async function readPhysicalVolume(member: Member): Promise<PhysicalVolume> {
  const { id, areas } = await readLabel(member.disk);
  const copies: GroupMetadata[] = [];
  let fault: VdmountError | undefined;
  for (const { offset } of areas) {
    const copy = await readMetadata(member.disk, offset).catch(
      (error: unknown) => void (fault = asFault(error)),
    );
    if (copy) copies.push(copy);
  }
  return {
    member,
    id,
    fault,
    metadata: copies.length > 0 ? newestOf(copies, (one) => one.sequence) : undefined,
  };
}
