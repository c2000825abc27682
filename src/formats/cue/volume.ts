// What a track's ISO 9660 volume says about the disc: where it starts, and which sectors its files lie in.
// The volume of a later session counts its sectors from the start of the disc.
import type { Disk } from '../../disk/disk.js';
import { readPadded } from '../../disk/io.js';
import { struct } from '../../base/struct.js';
import { hasMagic } from '../../disk/sample.js';
import { FIRST_DESCRIPTOR, MAX_DIRECTORY_SECTORS, MAX_START, USER_DATA } from './layout.js';

const MOST_DESCRIPTORS = 16;
const TYPES = { primary: 1, supplementary: 2, terminator: 255 };
const DESCRIPTOR = struct('LE', { system: [8, 32], sectors: [80, 'u32'], root: [156, 34] });
const RECORD = struct('LE', {
  length: [0, 'u8'],
  attributeSectors: [1, 'u8'],
  sector: [2, 'u32'],
  size: [10, 'u32'],
  flags: [25, 'u8'],
  nameLength: [32, 'u8'],
  name: [33, 'u8'],
});
const DIRECTORY = 2;
/** What CD-ROM XA adds to a record, after its name. */
const XA = { attributesAt: 4, signatureAt: 6, audio: 0x40 };
/** Where no header says where the track starts, its root directory is looked for this far. */
const SECTORS_SEARCHED = 512;

/** Sectors of the disc, from `first` up to `end`. */
export interface Sectors {
  first: number;
  end: number;
}

export interface IsoVolume {
  /** The track's first sector, as its volume counts. */
  start: number;
  /** Where it says that it ends. Files may lie further on. */
  end: number;
  /** How many sectors hold the system area and the descriptors. */
  head: number;
  /** Those, from the first to the terminator. */
  descriptors: Buffer[];
  /** Unless its root directory was found, `start` rests on the track's headers alone. */
  confirmed: boolean;
  /** Joliet has a tree of its own. */
  roots: Sectors[];
  /** A Video CD or its like, which keeps its films in tracks past the volume's end. */
  isBridge: boolean;
  /** If so, the ISO 9660 directories may not list all files. */
  hasUdf: boolean;
}

async function sectorsAt(disk: Disk, first: number, count: number): Promise<Buffer[]> {
  const bytes = Buffer.alloc(count * USER_DATA);
  await readPadded(disk, bytes, first * USER_DATA);
  return Array.from({ length: count }, (_, index) =>
    bytes.subarray(index * USER_DATA).subarray(0, USER_DATA),
  );
}

const isOfType = (sector: Buffer, type: number): boolean =>
  sector[0] === type && hasMagic(sector, 'CD001', 1);

export const isPrimary = (sector: Buffer): boolean => isOfType(sector, TYPES.primary);

function extentOf(record: Buffer): Sectors {
  const { sector, attributeSectors, size } = RECORD.read(record);
  return { first: sector, end: sector + (size > 0 ? attributeSectors + Math.ceil(size / USER_DATA) : 0) };
}

/** A directory's first record gives its own sector. */
function startsDirectory(bytes: Buffer, address: number): boolean {
  const { sector, flags, nameLength, name } = RECORD.read(bytes);
  return sector === address && (flags & DIRECTORY) !== 0 && nameLength === 1 && name === 0;
}

/** `address` is what the track's headers say. Nothing for a track with no ISO 9660 volume. */
export async function volumeOf(track: Disk, address = 0): Promise<IsoVolume | undefined> {
  const row = await sectorsAt(track, FIRST_DESCRIPTOR, MOST_DESCRIPTORS);
  const terminator = row.findIndex((one) => isOfType(one, TYPES.terminator));
  const descriptors = row.slice(0, terminator + 1);
  const primary = descriptors.find(isPrimary);
  if (!primary || !hasMagic(row[0]!, 'CD001', 1)) return undefined;
  const head = FIRST_DESCRIPTOR + terminator + 1;
  const { system, sectors } = DESCRIPTOR.read(primary);
  const roots = [primary, ...descriptors.filter((one) => isOfType(one, TYPES.supplementary))].map((one) =>
    extentOf(DESCRIPTOR.read(one).root),
  );
  const root = roots[0]!.first;
  function startingAt(start: number, confirmed: boolean): IsoVolume {
    // Some programs count a later session's size from the start of the disc.
    const end = sectors > root && sectors * USER_DATA > track.size ? sectors : start + sectors;
    const hasUdf = row.some((one) => hasMagic(one, 'NSR0', 1));
    return {
      start,
      end,
      head,
      descriptors,
      confirmed,
      roots,
      isBridge: system.includes('CD-BRIDGE'),
      hasUdf,
    };
  }

  const isRoot = (bytes: Buffer): boolean => startsDirectory(bytes, root);
  const fits = (start: number): boolean =>
    start === 0 || (start >= head && start <= Math.min(root, MAX_START));
  for (const start of new Set([0, address].filter(fits))) {
    if (isRoot((await sectorsAt(track, root - start, 1))[0]!)) return startingAt(start, true);
  }
  const index = (await sectorsAt(track, 0, SECTORS_SEARCHED)).findIndex(isRoot);
  if (index >= 0 && fits(root - index)) return startingAt(root - index, true);
  return startingAt(fits(address) ? address : 0, false);
}

/** The descriptors, with a size that counts from the start of the disc, as readers need it at sector 16. */
export function descriptorsFor({ descriptors }: IsoVolume, sectors: number): Buffer {
  const copies = descriptors.map((one) => Buffer.from(one));
  for (const copy of copies.filter((one) => isPrimary(one) || isOfType(one, TYPES.supplementary))) {
    const size = Math.max(sectors, DESCRIPTOR.read(copy).sectors);
    copy.writeUInt32BE(size, copy.writeUInt32LE(size, DESCRIPTOR.offsetOf('sectors')));
  }
  return Buffer.concat(copies);
}

function* recordsIn(sector: Buffer): Generator<Buffer> {
  for (let at = 0; at + RECORD.size <= sector.length && sector[at]! >= RECORD.size; at += sector[at]!)
    yield sector.subarray(at, at + sector[at]!);
}

/** Such a file stands for an audio track, and no drive reads it as data. */
function isAudio(record: Buffer): boolean {
  const at = RECORD.offsetOf('name') + (RECORD.read(record).nameLength | 1);
  return hasMagic(record, 'XA', at + XA.signatureAt) && (record[at + XA.attributesAt]! & XA.audio) !== 0;
}

/** The sectors of each directory and file, in no order. `complete` unless there may be others. */
export async function extentsOf(
  disc: Disk,
  volume: IsoVolume,
): Promise<{ extents: Sectors[]; complete: boolean }> {
  const extents = [...volume.roots];
  const directories = new Map(volume.roots.map((root) => [root.first, root]));
  let complete = !volume.hasUdf;
  let read = 0;
  for (const { first, end } of directories.values()) {
    read += Math.max(1, end - first);
    if (read > MAX_DIRECTORY_SECTORS) return { extents, complete: false };
    const sectors = await sectorsAt(disc, first, end - first);
    if (!sectors[0] || !startsDirectory(sectors[0], first)) {
      complete = false;
      continue;
    }
    for (const record of sectors.flatMap((sector) => [...recordsIn(sector)])) {
      const extent = extentOf(record);
      if (directories.has(extent.first) || extent.end === extent.first || isAudio(record)) continue;
      if (RECORD.read(record).flags & DIRECTORY) directories.set(extent.first, extent);
      extents.push(extent);
    }
  }
  return { extents, complete };
}
