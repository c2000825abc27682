// Expert Witness evidence: a disk cut into chunks, each compressed or checksummed, in a set of segment files.
import { MappedDisk, type LostRun, type Run } from '../../disk/block-map.js';
import { salvageFor } from '../../disk/salvage.js';
import { TableCache } from '../../disk/table-cache.js';
import type { Image, Opener } from '../format.js';
import { allowingExcess } from './codecs.js';
import { Directory, type Stretch } from './directory.js';
import { DIGEST_NAMES, type Digest } from './records.js';
import type { Entries, Geometry, Segment, Table, Version } from './segment.js';
import { openSet } from './set.js';

/** Up to this many chunks, finding every table takes a moment, so a set that does not add up is refused at once. */
const MOST_CHUNKS_CHECKED_AT_OPEN = 2 ** 20;
const MOST_NOTES = 1000;
const MOST_NOTES_SHOWN = 10;

async function diskOf(
  opener: Opener,
  version: Version,
  segments: Segment[],
  geometry: Geometry,
): Promise<MappedDisk> {
  const { size, chunkSize, chunks } = geometry;
  const directory = new Directory(version, segments, chunks);
  if (chunks <= MOST_CHUNKS_CHECKED_AT_OPEN) await directory.find(chunks - 1);
  const tables = new TableCache((index) => version.loadTable(directory.at(index) as Table, geometry));

  function lost({ first, count }: Stretch, offset: number, reason: string): LostRun {
    const [start, end] = [first * chunkSize, Math.min(size, (first + count) * chunkSize)];
    return { kind: 'lost', length: end - offset, reason, whole: { offset: start, length: end - start } };
  }

  function runIn(table: Table & Stretch, entries: Entries, offset: number): Run | LostRun {
    const number = Math.floor(offset / chunkSize);
    const chunk = entries.chunk?.(number - table.first);
    if (!chunk) return lost(table, offset, `${table.segment.name}: the table at byte ${table.at} is damaged`);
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
    label: opener.label,
    size,
    salvage: salvageFor(opener),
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
  const { version, segments } = await openSet(opener, (damage) => {
    if (notes.has(damage) || notes.size >= MOST_NOTES) return;
    notes.add(damage);
    opener.log.warn({ event: 'damage', image: opener.label }, damage);
  });
  const media = await version.describe(segments[0]!, segments.at(-1)!);
  const disk = await diskOf(opener, version, segments, media);

  const { variant, sectorSize, chunkSize, facts, evidence } = media;
  facts.push(['Segments', String(segments.length)]);
  for (const [digest, name] of Object.entries(DIGEST_NAMES)) {
    const hash = evidence.hashes[digest as Digest];
    if (hash) facts.push([`Stored ${name}`, hash]);
  }
  const unread = evidence.acquisitionErrors.reduce((sum, { length }) => sum + length / sectorSize, 0);
  if (unread > 0) facts.push(['Sectors unreadable at acquisition', String(unread)]);
  for (const damage of [...notes].slice(0, MOST_NOTES_SHOWN)) facts.push(['Damage', damage]);
  return { disk, variant, sectorSize, blockSize: chunkSize, facts, evidence, qemuIncompatible: true };
}
