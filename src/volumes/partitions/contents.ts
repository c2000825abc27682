// What a disk holds: its partitions and what is in each, or one bare volume.
import { slice } from '../../disk/compose.js';
import { allData, type Disk } from '../../disk/disk.js';
import { explain, VdmountError } from '../../base/error.js';
import { readBytes, settlesWithin } from '../../disk/io.js';
import { KiB, SECTOR } from '../../base/units.js';
import { describeVolume, identifyVolume, volumeAt, type VolumeSignature } from '../probe/index.js';
import { DISC_TYPES, truncationOf } from './truncation.js';
import { readPartitionTable, type Partition, type PartitionTable } from './index.js';

export interface PartitionContents {
  /** Nothing if it is of no known kind. */
  volume?: VolumeSignature;
  /** Why its start could not be read. */
  unread?: string;
}

export interface Contents {
  table?: Omit<PartitionTable, 'partitions'>;
  partitions: (Partition & PartitionContents)[];
  /** What the disk as a whole is. Only a hybrid ISO has a table too. */
  volume?: VolumeSignature;
  /** Damage to the table, and guesses. */
  warnings: string[];
  /** Says so if the disk is shorter than its table or its volume. */
  truncation?: string;
  /** Why the table could not be read. */
  failure?: VdmountError;
}

const PARTITIONS_AT_ONCE = 16;
const REMEMBERED = { reads: 32, bytes: 128 * KiB };

/** The table, the test of its sector size and the volumes look at the same few places. Each is read once. */
function remembering(disk: Disk): Disk {
  const reads: { offset: number; end: number; bytes: Promise<Buffer> }[] = [];
  async function read(into: Buffer, offset: number): Promise<void> {
    const end = offset + into.length;
    const earlier = reads.find((one) => one.offset <= offset && end <= one.end);
    // A wider read may have failed on bytes that this one does not need.
    const known = earlier && (await earlier.bytes.catch(() => undefined));
    if (known) return void known.copy(into, 0, offset - earlier.offset);
    const bytes = readBytes(disk, offset, into.length, 'it');
    if (reads.length < REMEMBERED.reads && into.length <= REMEMBERED.bytes)
      reads.push({ offset, end, bytes });
    (await bytes).copy(into);
  }
  return { size: disk.size, read, extents: allData, close: async () => {} };
}

/** From the end of its first read on, `disk` has `ms` for all the others. A read that is given up runs on by itself. */
function impatient(disk: Disk, ms: number): Disk {
  let deadline: number | undefined;
  async function read(into: Buffer, offset: number): Promise<void> {
    if (deadline === undefined)
      return disk.read(into, offset).finally(() => (deadline = performance.now() + ms));
    const left = deadline - performance.now();
    const reading = left > 0 && readBytes(disk, offset, into.length, 'it');
    if (!reading || !(await settlesWithin(left, reading)))
      throw new VdmountError('ETIMEDOUT', 'it is slow to reach, so ask vdmount info');
    (await reading).copy(into);
  }
  return { size: disk.size, read, extents: allData, close: async () => {} };
}

/** A disk, and what its image or those below it record of its sectors. */
interface SectoredDisk {
  readonly disk: Disk;
  readonly sectorSize?: number;
  readonly volumeCountsAudio?: boolean;
  readonly parent?: SectoredDisk;
}

const countsAudio = ({ volumeCountsAudio, parent }: SectoredDisk): boolean =>
  volumeCountsAudio ?? (parent !== undefined && countsAudio(parent));

export const recordedSectorSize = ({ sectorSize, parent }: SectoredDisk): number | undefined =>
  sectorSize ?? (parent && recordedSectorSize(parent));

function heldBy(volume: Disk): Promise<PartitionContents> {
  return identifyVolume(volume).then(
    (found) => ({ volume: found }),
    (error: unknown) => ({ unread: explain(error).reason }),
  );
}

/**
 * Never throws: what cannot be read is said in the result. With `patience`, so is what has not
 * arrived that many milliseconds after the disk's first bytes.
 */
export async function readContents(image: SectoredDisk, patience?: number): Promise<Contents> {
  const disk = remembering(patience === undefined ? image.disk : impatient(image.disk, patience));
  const sectorSize = recordedSectorSize(image);
  const contents: Contents = { partitions: [], warnings: [] };
  let found: PartitionTable | undefined;
  try {
    found = await readPartitionTable(disk, sectorSize, (message) => contents.warnings.push(message));
  } catch (error) {
    return { ...contents, failure: explain(error) };
  }
  // Beside a table, any volume but a disc's is a leftover, or is the first partition's.
  const atStart = found && (await volumeAt(disk).catch(() => undefined));
  const isBare = !found || DISC_TYPES.includes(atStart?.type ?? '');
  if (isBare) contents.volume = (await heldBy(disk)).volume;
  if (found) {
    const { partitions, ...table } = found;
    contents.table = table;
    for (let first = 0; first < partitions.length; first += PARTITIONS_AT_ONCE) {
      const batch = partitions
        .slice(first, first + PARTITIONS_AT_ONCE)
        .map(async (one) => ({ ...one, ...(await heldBy(slice(disk, one.offset, one.length))) }));
      contents.partitions.push(...(await Promise.all(batch)));
    }
    for (const partition of contents.partitions) {
      const overhang = !partition.uncutLength && overhangOf(partition);
      if (overhang) contents.warnings.push(`partition ${partition.number}: ${overhang}`);
    }
  }
  if (countsAudio(image)) return contents;
  return { ...contents, truncation: truncationOf(disk.size, contents, contents.volume ?? atStart) };
}

/** Says so if a hypervisor would not find the partitions in a file of `format`, which states sectors of 512 bytes. */
export function sectorMisfit({ table, volume }: Contents, format: string): string | undefined {
  // A disc is read in its own sectors, whatever holds it.
  if (!table || table.sectorSize === SECTOR || table.scheme === 'Apple' || volume) return undefined;
  return `its partition table counts in sectors of ${table.sectorSize} bytes, but a ${format.toUpperCase()} states ${SECTOR}, so a guest will not find the partitions`;
}

export function describeTable({ scheme, sectorSize }: NonNullable<Contents['table']>): string {
  return `${scheme}, in sectors of ${sectorSize} bytes`;
}

/** Safe to print. */
export function describeHeld({ volume, unread }: PartitionContents): string {
  if (unread) return `not read (${unread})`;
  return volume ? describeVolume(volume) : 'nothing that vdmount knows';
}

/** Says so if the partition holds only the start of its volume. A hybrid ISO's partitions do not frame the disc. */
export function overhangOf({ length, volume }: Partition & PartitionContents): string | undefined {
  if (!volume?.size || volume.size <= length || DISC_TYPES.includes(volume.type)) return undefined;
  return `its ${volume.name} is longer than the partition, which has ${length} of ${volume.size} bytes`;
}
