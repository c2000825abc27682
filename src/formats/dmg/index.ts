// A DMG in Apple's Universal Disk Image Format: chunks of any length, each with a codec of its own.
import { MappedDisk, type LostRun, type Run } from '../../disk/block-map.js';
import { zlib } from '../../codecs/block.js';
import type { Codec } from '../../disk/packed/codec.js';
import { concat } from '../../disk/compose.js';
import { bzip2, xz } from '../../codecs/stream/stream.js';
import type { Disk } from '../../disk/disk.js';
import { damaged } from '../../base/error.js';
import { salvageFor } from '../../disk/salvage.js';
import { firstWhere } from '../../base/search.js';
import { SECTOR } from '../../base/units.js';
import type { Image, Opener } from '../format.js';
import { noteIncomplete } from '../../wrappers/opener.js';
import { adc } from './adc.js';
import { BlockTable, holdsData, type Chunk } from './block-table.js';
import { checksumsOf } from './checksums.js';
import { LIMITS, MAX_QEMU_LIST, TYPE } from './layout.js';
import { findTables } from './resources.js';
import { dataForkOf, openSegments, type Segment } from './segments.js';

/** Whether QEMU reads bzip2 and LZFSE depends on how it was built. */
const QEMU_TYPES = [TYPE.zero, TYPE.raw, TYPE.ignored, TYPE.zlib];

async function codecsFor(types: number[]): Promise<Record<number, Codec | undefined>> {
  return {
    [TYPE.ADC]: adc,
    [TYPE.zlib]: zlib,
    [TYPE.bzip2]: bzip2,
    [TYPE.LZMA]: xz,
    [TYPE.LZFSE]: types.includes(TYPE.LZFSE) ? await (await import('./lzfse.js')).findLzfse() : undefined,
  };
}

/** The tables that cover anything, by their place on the disk. */
function inDiskOrder(tables: BlockTable[]): BlockTable[] {
  const sorted = tables.filter(({ count }) => count > 0).sort((one, other) => one.start - other.start);
  if (sorted.length === 0) throw damaged('it has no block table');
  if (sorted.some(({ start }, index) => index > 0 && start < sorted[index - 1]!.end))
    throw damaged('its block tables overlap');
  return sorted;
}

/** The file that holds the chunks, and where in it their places count from. */
function dataOf(segments: Segment[]): { file: Disk; start: number } {
  const { file, trailer } = segments[0]!;
  return segments.length > 1
    ? { file: concat(segments.map(dataForkOf)), start: 0 }
    : { file, start: trailer.dataAt };
}

/** An uncompressed image needs no tables: its data fork is the disk. */
function withoutTables(opener: Opener, segments: Segment[]): Image {
  const disk = concat(segments.map(dataForkOf));
  if (disk.size === 0 || disk.size !== segments[0]!.trailer.sectors * SECTOR) {
    throw damaged(
      'it has no block tables. If they were in a resource fork that a copy has dropped, run hdiutil flatten on the original',
    );
  }
  const checksums: Image['checksums'] = async () => checksumsOf(opener, segments, []);
  return { disk, variant: 'uncompressed', checksums, qemuIncompatible: true };
}

export async function open(opener: Opener): Promise<Image> {
  const segments = await openSegments(opener);
  const [{ trailer }] = segments;
  const tables = (await findTables(segments[0]))?.map((resource) => new BlockTable(resource));
  if (!tables) return withoutTables(opener, segments);
  const sorted = inDiskOrder(tables);
  const { end } = sorted.at(-1)!;
  const size = trailer.sectors * SECTOR || end;
  if (!Number.isSafeInteger(size)) throw damaged('the size of the disk is impossibly large');
  if (size < end)
    noteIncomplete(
      opener,
      `its block tables cover ${end} bytes, but its trailer ends the disk at ${size}`,
      'damage',
    );
  const types = [...new Set(tables.flatMap((table) => [...table.types]))];
  const codecs = await codecsFor(types);
  const { file, start } = dataOf(segments);

  function runIn({ type, at, length: whole, storedLength }: Chunk, skip: number): Run | LostRun {
    const [length, codec] = [whole - skip, codecs[type]];
    if (!holdsData(type)) return { kind: 'zero', length };
    if (codec)
      return {
        kind: 'packed',
        length,
        skip,
        block: { file, at: start + at, storedLength, size: whole, codec },
      };
    if (skip >= storedLength) return { kind: 'lost', length, reason: 'a chunk is shorter than its sectors' };
    return { kind: 'stored', length: Math.min(length, storedLength - skip), file, at: start + at + skip };
  }

  function locate(offset: number): Run | LostRun {
    const chunk =
      sorted[firstWhere(sorted.length, (index) => sorted[index]!.end > offset)]?.chunkFrom(offset);
    if (chunk && chunk.offset <= offset) return runIn(chunk, offset - chunk.offset);
    const length = (chunk?.offset ?? size) - offset;
    return { kind: 'lost', length, reason: 'no block table covers these sectors' };
  }

  const qemuReads =
    segments.length === 1 &&
    !trailer.comesFirst &&
    trailer.sectors > 0 &&
    (trailer.resourcesLength > 0 || trailer.listLength <= MAX_QEMU_LIST) &&
    types.every((type) => QEMU_TYPES.includes(type)) &&
    tables.every(({ largest }) => largest <= LIMITS.chunk) &&
    tables.filter(({ count }) => count > 0).every((table, index) => table === sorted[index]);
  const compressions = Object.entries(TYPE).filter(([, type]) => types.includes(type) && codecs[type]);
  return {
    disk: new MappedDisk({ label: opener.label, size, salvage: salvageFor(opener), locate }),
    variant: compressions.map(([name]) => name).join(', ') || 'uncompressed',
    facts: segments.length > 1 ? [['Segments', String(segments.length)]] : [],
    checksums: async () => checksumsOf(opener, segments, tables),
    qemuIncompatible: !qemuReads,
  };
}
