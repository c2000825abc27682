// A dynamic disk's own header, and the way from there to its copy of the database.
import { damaged, unsupported, type VdmountError } from '../../base/error.js';
import { struct } from '../../base/struct.js';
import { MiB, SECTOR } from '../../base/units.js';
import { readBytes } from '../../disk/io.js';
import { hasMagic } from '../../disk/sample.js';
import { GPT_LDM_METADATA } from '../partitions/layout.js';
import { paddedText } from '../probe/volume.js';
import { newestOf } from '../raid/members.js';
import { asFault, partOf, rangeOf, type Part } from '../raid/part.js';
import { surveyOf } from '../survey.js';
import type { Member } from '../system.js';
import { parseDatabase, type Database } from './database.js';

export interface DynamicDisk {
  member: Member;
  guid: string;
  groupGuid: string;
  sectorSize: number;
  /** The area that holds its extents. */
  data: Part;
  database?: Database;
  /** Why it has none. */
  fault?: VdmountError;
}

const HEADER = struct('BE', {
  guid: [48, 64],
  groupGuid: [176, 64],
  dataStart: [283, 'u64'],
  dataSectors: [291, 'u64'],
  privateStart: [299, 'u64'],
  privateSectors: [307, 'u64'],
});
const HEADER_ON_MBR = 6;
/** Within the private area. */
const SPARE_HEADER = 1856;
const CONTENTS = struct('BE', { sequence: [12, 'u64'] });
const REGION = struct('BE', { name: [0, 8], start: [10, 'u64'], sectors: [18, 'u64'] });
const REGIONS_AT = [36, 70];
const MAX_DATABASE = 8 * MiB;

/** Those of the sectors at these offsets that have the magic, and the sum of their other bytes after it. */
async function soundCopies({ disk }: Member, offsets: number[], magic: string): Promise<Buffer[]> {
  const copies: Buffer[] = [];
  for (const offset of offsets) {
    const bytes = await readBytes(disk, offset, SECTOR, magic).catch((error: unknown) => void asFault(error));
    if (!bytes || !hasMagic(bytes, magic)) continue;
    const sum = bytes.reduce((total, byte, at) => (at >= 8 && at < 12 ? total : total + byte), 0);
    if (sum === bytes.readUInt32BE(8)) copies.push(bytes);
  }
  return copies;
}

async function readDatabase(
  member: Member,
  start: number,
  sectors: number,
  sectorSize: number,
): Promise<Database> {
  const offsets = [1, 2, sectors - 3, sectors - 2].map((sector) => (start + sector) * sectorSize);
  const copies = await soundCopies(member, offsets, 'TOCBLOCK');
  if (copies.length === 0) throw damaged('its database has no sound table of contents');
  const contents = newestOf(copies, (bytes) => CONTENTS.read(bytes).sequence);
  const region = REGIONS_AT.map((at) => REGION.read(contents, at)).find(
    ({ name }) => paddedText(name) === 'config',
  );
  if (!region) throw damaged('its table of contents lists no database');
  const length = region.sectors * sectorSize;
  if (length > MAX_DATABASE) throw unsupported(`its database is longer than ${MAX_DATABASE} bytes`);
  return parseDatabase(
    await readBytes(member.disk, (start + region.start) * sectorSize, length, 'its database'),
  );
}

export async function readDynamicDisk(member: Member): Promise<DynamicDisk> {
  const { table, partitions } = await surveyOf(member);
  const sectorSize = table?.sectorSize ?? SECTOR;
  const area = partitions.find(({ type }) => type === GPT_LDM_METADATA);
  const offsets = area
    ? [area.offset + area.length - sectorSize, area.offset + SPARE_HEADER * sectorSize]
    : [HEADER_ON_MBR * sectorSize, member.disk.size - sectorSize];
  const [bytes] = await soundCopies(member, offsets, 'PRIVHEAD');
  if (!bytes) throw damaged('it is marked as a dynamic disk, but has no sound header of one');
  const { guid, groupGuid, dataStart, dataSectors, privateStart, privateSectors } = HEADER.read(bytes);
  const copy = await readDatabase(member, privateStart, privateSectors, sectorSize).then(
    (database) => ({ database }),
    (error: unknown) => ({ fault: asFault(error) }),
  );
  return {
    member,
    guid: paddedText(guid).toLowerCase(),
    groupGuid: paddedText(groupGuid).toLowerCase(),
    sectorSize,
    data: rangeOf(partOf(member), dataStart * sectorSize, dataSectors * sectorSize),
    ...copy,
  };
}
