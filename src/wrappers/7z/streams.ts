// The part of a 7z header that says where the data is. A folder is what 7-Zip calls one compressed block: coders that
// feed each other, from packed streams in the archive to one output, which holds one file after another.
import { MAX_MEMBERS, tooLarge } from '../archive.js';
import { CODER_FLAG, ID, MAX_CODERS, START } from './layout.js';
import { damagedHeader, Reader } from './reader.js';

export interface Coder {
  /** In hex. */
  id: string;
  properties: Buffer;
}

interface Graph {
  coders: number;
  /** The coders as the header spells them. */
  spelled: Buffer;
  /** Which coder feeds each input that the archive does not. */
  feeders: Map<number, number>;
  /** The input that each of the archive's streams feeds. */
  packedInputs: number[];
  /** The coder whose output no other takes. */
  main: number;
  /** From the main coder to the one that reads the archive. Absent if a coder has several inputs. */
  chain?: Coder[];
}

export interface Folder {
  /** Its coders as the header spells them. */
  record: Buffer;
  /** Where its packed streams start in the archive. They follow each other. */
  at: number;
  packedSizes: number[];
  /** What each coder makes. */
  unpackSizes: number[];
  size: number;
  crc32?: number;
  parts: { size: number; crc32?: number }[];
}

export const sum = (numbers: number[]): number => numbers.reduce((total, number) => total + number, 0);

function small(count: number): number {
  if (count < 1 || count > MAX_CODERS) throw damagedHeader();
  return count;
}

function readGraph(reader: Reader): Graph {
  let inputs = 0;
  const count = small(reader.number());
  const codersAt = reader.at;
  const coders = reader.list(count, (): Coder => {
    const flags = reader.byte();
    const id = reader.bytes(flags & CODER_FLAG.idLength).toString('hex');
    inputs += flags & CODER_FLAG.complex ? small(reader.number()) : 1;
    if (flags & CODER_FLAG.complex && reader.number() !== 1) throw damagedHeader();
    return { id, properties: reader.bytes(flags & CODER_FLAG.hasProperties ? reader.number() : 0) };
  });
  const spelled = reader.all.subarray(codersAt, reader.at);
  const feeders = new Map(reader.list(coders.length - 1, () => [reader.number(), reader.number()]));
  const packedStreams = small(inputs - (coders.length - 1));
  const packedInputs =
    packedStreams > 1
      ? reader.list(packedStreams, () => reader.number())
      : [coders.findIndex((_, index) => !feeders.has(index))];
  const main = coders.findIndex((_, index) => ![...feeders.values()].includes(index));
  const graph = { coders: count, spelled, feeders, packedInputs, main };
  if (packedStreams > 1) return graph;
  const order = new Set([main]);
  for (const index of order) if (feeders.has(index)) order.add(feeders.get(index)!);
  const chain = [...order].flatMap((index) => coders[index] ?? []);
  if (chain.length !== coders.length) throw damagedHeader();
  return { ...graph, chain };
}

export const graphOf = (record: Buffer): Graph => readGraph(new Reader(record));

/** A folder's coders, from its output to the archive. Nothing if they branch. */
export function chainOf({ record }: Folder): Coder[] | undefined {
  return graphOf(record).chain;
}

function readPackInfo(reader: Reader): { at: number; sizes: number[] } {
  const [at, count] = [START.size + reader.number(), reader.count()];
  reader.expect(ID.size);
  const sizes = reader.list(count, () => reader.number());
  if (reader.has(ID.crc)) reader.crcs(count);
  reader.expect(ID.end);
  return { at, sizes };
}

function readFolders(reader: Reader, { at, sizes }: ReturnType<typeof readPackInfo>): Folder[] {
  reader.expect(ID.folder);
  const count = reader.count();
  // No writer keeps the folders outside the header.
  reader.expect(0);
  const graphs = reader.list(count, () => {
    const start = reader.at;
    const { coders, packedInputs, main } = readGraph(reader);
    return {
      coders,
      packedStreams: packedInputs.length,
      main,
      record: reader.all.subarray(start, reader.at),
    };
  });
  reader.expect(ID.unpackSize);
  let taken = 0;
  const folders = graphs.map(({ coders, packedStreams, main, record }): Folder => {
    const packedSizes = sizes.slice(taken, (taken += packedStreams));
    const unpackSizes = reader.list(coders, () => reader.number());
    const [start, size] = [at, unpackSizes[main]!];
    at += sum(packedSizes);
    return { record, at: start, packedSizes, unpackSizes, size, crc32: undefined, parts: [{ size }] };
  });
  if (taken > sizes.length) throw damagedHeader();
  if (reader.has(ID.crc)) reader.crcs(count).forEach((crc, index) => (folders[index]!.crc32 = crc));
  reader.expect(ID.end);
  return folders;
}

/** The last file of a folder takes what is left of it. A lone file has the folder's CRC, if that has one. */
function readParts(reader: Reader, folders: Folder[]): void {
  const counted = reader.has(ID.substreamCounts);
  const counts = folders.map(() => (counted ? reader.count() : 1));
  if (sum(counts) > MAX_MEMBERS) throw tooLarge(`${MAX_MEMBERS} entries`);
  if (!reader.has(ID.size) && counts.some((count) => count > 1)) throw damagedHeader();
  for (const [index, folder] of folders.entries()) {
    let left = folder.size;
    folder.parts = reader.list(counts[index]!, (number) => {
      const size = number === counts[index]! - 1 ? left : reader.number();
      if ((left -= size) < 0) throw damagedHeader();
      return { size, crc32: undefined };
    });
  }
  const lacking = folders.flatMap(({ parts, crc32 }) =>
    parts.length === 1 && crc32 !== undefined ? [] : parts,
  );
  if (reader.has(ID.crc)) reader.crcs(lacking.length).forEach((crc, index) => (lacking[index]!.crc32 = crc));
  reader.expect(ID.end);
}

export function readStreams(reader: Reader): Folder[] {
  const packed = reader.has(ID.packInfo) ? readPackInfo(reader) : { at: START.size, sizes: [] };
  const folders = reader.has(ID.unpackInfo) ? readFolders(reader, packed) : [];
  if (reader.has(ID.substreams)) readParts(reader, folders);
  reader.expect(ID.end);
  return folders;
}
