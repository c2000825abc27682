// Expert Witness evidence: a disk cut into chunks, each compressed or checksummed, in a set of segment files.
import { MappedDisk, type LostRun, type Run } from '../../disk/block-map.js';
import { damaged } from '../../base/error.js';
import { salvageFor, type Range, type Salvage } from '../../disk/salvage.js';
import { TableCache } from '../../disk/table-cache.js';
import type { Image, Opener } from '../format.js';
import { allowingExcess } from './codecs.js';
import { countChunks, Directory, type Gap, type Part, type Stretch } from './directory.js';
import { DIGEST_NAMES, type Digest } from './records.js';
import { SALVAGE_ADVICE, type Entries, type Geometry, type Table, type Version } from './segment.js';
import { openSet, type Note, type SegmentSet } from './set.js';

/** Up to this many chunks, finding every table takes a moment, so a set that does not add up is refused at once. */
const MOST_CHUNKS_CHECKED_AT_OPEN = 2 ** 20;
const MOST_NOTES = 1000;
const MOST_NOTES_SHOWN = 10;

function partsOf({ version, members }: SegmentSet, geometry: Geometry, note: Note): Part[] {
  const parts = members.map((member): Part => {
    if (typeof member === 'string') {
      return {
        search: async () => ({ tables: [], broken: member }),
        report: (broken) => (note(broken), broken),
      };
    }
    return {
      search: version.searchTables(member, geometry),
      report: (broken) => (member.note(broken), `its chunk table is lost: ${member.name}: ${broken}`),
    };
  });
  // Chunks may be counted back only from an end that is known to be the set's.
  const last = members.at(-1)!;
  if (typeof last !== 'string' && !last.ending) {
    const broken = `the end of ${last.name} is lost`;
    parts.push({ search: async () => ({ tables: [], broken }), report: () => broken });
  }
  return parts;
}

/** A stream's size is recorded at its end. If that never came, the disk is as long as the chunks that can be placed. */
async function directoryOf(
  set: SegmentSet,
  recorded: Geometry,
  salvaging: boolean,
  note: Note,
): Promise<{ directory: Directory; geometry: Geometry }> {
  const parts = partsOf(set, recorded, note);
  if (recorded.size > 0) {
    // Too few chunks may also mean a segment from another set, unless an identifier rules that out.
    const isOneSet =
      set.members.length === 1 ||
      set.members.every((member) => typeof member !== 'string' && member.identity['set identifier']);
    return { directory: new Directory(parts, recorded.chunks, salvaging && isOneSet), geometry: recorded };
  }
  const unsized = 'it records no size: the acquisition may not have finished';
  if (!salvaging) throw damaged(`${unsized}. ${SALVAGE_ADVICE}`);
  const { parts: counted, chunks } = await countChunks(parts);
  if (chunks === 0) throw damaged(`${unsized}, and no chunk of it was found`);
  const size = chunks * recorded.chunkSize;
  note(`${unsized}. The ${size} bytes that were found are shown, and the original may have been larger`);
  return { directory: new Directory(counted, chunks), geometry: { ...recorded, size, chunks } };
}

function rangeOf({ first, count }: Omit<Gap, 'reason'>, { size, chunkSize }: Geometry): Range {
  const offset = Math.min(size, first * chunkSize);
  return { offset, length: Math.min(size, (first + count) * chunkSize) - offset };
}

function diskOf(
  label: string,
  version: Version,
  directory: Directory,
  geometry: Geometry,
  salvage?: Salvage,
): MappedDisk {
  const { size, chunkSize } = geometry;
  const tables = new TableCache((index) => version.loadTable(directory.at(index) as Table, geometry));

  function lost(stretch: Omit<Gap, 'reason'>, offset: number, reason: string): LostRun {
    const whole = rangeOf(stretch, geometry);
    return { kind: 'lost', length: whole.offset + whole.length - offset, reason, whole };
  }

  function runIn(table: Table & Stretch, entries: Entries, offset: number): Run | LostRun {
    const number = Math.floor(offset / chunkSize);
    const chunk = number - table.first < entries.count && entries.chunk?.(number - table.first);
    if (!chunk) {
      const [first, count] = [table.first + entries.count, table.count - entries.count];
      return lost(
        { first, count },
        offset,
        `${table.segment.name}: the table at byte ${table.at} is damaged`,
      );
    }
    const skip = offset - number * chunkSize;
    const held = Math.min(chunkSize, size - number * chunkSize);
    if (chunk === 'zero') return { kind: 'zero', length: held - skip };
    const { at, storedLength } = chunk;
    const codec = held < chunkSize ? allowingExcess(chunk.codec, chunkSize) : chunk.codec;
    const block = { file: table.segment.file, at, storedLength, size: held, codec };
    return { kind: 'packed', length: held - skip, block, skip };
  }

  function locateIn(index: number, offset: number): Run | LostRun | Promise<Run | LostRun> {
    const stretch = directory.at(index);
    if ('reason' in stretch) return lost(stretch, offset, stretch.reason);
    return tables.with(index, (entries) => runIn(stretch, entries, offset));
  }

  return new MappedDisk({
    label,
    size,
    salvage,
    locate(offset) {
      const index = directory.find(Math.floor(offset / chunkSize));
      return index instanceof Promise
        ? index.then((found) => locateIn(found, offset))
        : locateIn(index, offset);
    },
    close: () => tables.clear(),
  });
}

export async function open(opener: Opener): Promise<Image> {
  const notes = new Set<string>();
  const note: Note = (damage) => {
    if (notes.has(damage) || notes.size >= MOST_NOTES) return;
    notes.add(damage);
    opener.log.warn({ event: 'damage', image: opener.label }, damage);
  };
  const set = await openSet(opener, note);
  const segments = set.members.filter((member) => typeof member !== 'string');
  const media = await set.version.describe(segments);
  const salvage = salvageFor(opener);
  const { directory, geometry } = await directoryOf(set, media, salvage !== undefined, note);
  const isIncomplete = segments.length < set.members.length || segments.some(({ ending }) => !ending);
  if (geometry.chunks <= MOST_CHUNKS_CHECKED_AT_OPEN || (salvage && isIncomplete)) {
    await directory.find(geometry.chunks - 1);
  }
  const disk = diskOf(opener.label, set.version, directory, geometry, salvage);

  const { variant, sectorSize, chunkSize, facts, evidence } = media;
  facts.push(['Segments', String(segments.length)]);
  for (const [digest, name] of Object.entries(DIGEST_NAMES)) {
    const hash = evidence.hashes[digest as Digest];
    if (hash) facts.push([`Stored ${name}`, hash]);
  }
  const unread = evidence.acquisitionErrors.reduce((sum, { length }) => sum + length / sectorSize, 0);
  if (unread > 0) facts.push(['Sectors unreadable at acquisition', String(unread)]);
  for (const damage of [...notes].slice(0, MOST_NOTES_SHOWN)) facts.push(['Damage', damage]);
  for (const [index, gap] of directory.gaps.entries()) {
    const { offset, length } = rangeOf(gap, geometry);
    if (length === 0) continue;
    salvage?.(offset, length, gap.reason);
    if (index < MOST_NOTES) facts.push(['Gap', `bytes ${offset} to ${offset + length - 1}: ${gap.reason}`]);
  }
  return { disk, variant, sectorSize, blockSize: chunkSize, facts, evidence, qemuIncompatible: true };
}
