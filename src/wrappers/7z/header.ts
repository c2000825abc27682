// The header of a 7z archive: its folders, and the files in them.
import { constants } from 'node:fs';
import { crc32 } from 'node:zlib';
import { decodeWhole } from '../../codecs/stream/packed-stream.js';
import { damaged } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { formatSize } from '../../base/units.js';
import { tooLarge } from '../archive.js';
import type { WrapperOpener } from '../wrapper.js';
import { streamOf } from './folder.js';
import { HAS_UNIX_MODE, ID, MAX_HEADER_BYTES, START } from './layout.js';
import { damagedHeader, Reader } from './reader.js';
import { readStreams, type Folder } from './streams.js';

export interface ListedFile {
  /** An archive made from a pipe may have none. */
  name?: string;
  /** `data` takes the next part of the folders. `other` is a directory, or a mark that a file was deleted. */
  kind: 'data' | 'empty' | 'other';
  isLink: boolean;
}

function checkSize(size: number): void {
  if (size > MAX_HEADER_BYTES) throw tooLarge(`${formatSize(MAX_HEADER_BYTES)} of header`);
}

async function readStored({ file }: WrapperOpener): Promise<Buffer> {
  const bytes = await readBytes(file, 0, START.size, 'the start of the archive');
  if (crc32(bytes.subarray(START.offsetOf('headerAt'))) !== bytes.readUInt32LE(START.offsetOf('crc')))
    throw damaged('the start of the 7z archive is damaged, or was never finished');
  const { headerAt, headerSize, headerCrc } = START.read(bytes);
  const end = START.size + headerAt + headerSize;
  if (end > file.size)
    throw damaged(
      `the 7z archive has ${file.size} of its ${end} bytes: it is truncated, or a later volume is missing`,
    );
  checkSize(headerSize);
  const header = await readBytes(file, START.size + headerAt, headerSize, 'the header');
  if (crc32(header) !== headerCrc) throw damagedHeader();
  return header;
}

async function decoded(opener: WrapperOpener, stored: Buffer): Promise<Reader> {
  const reader = new Reader(stored);
  if (!reader.has(ID.encodedHeader)) return reader;
  const [folder] = readStreams(reader);
  if (!folder) throw damagedHeader();
  checkSize(folder.size);
  return new Reader(await decodeWhole({ ...streamOf(opener, folder), size: folder.size }));
}

/** Properties of the kinds that `wanted` lists, each with its own reader. */
function readProperties(reader: Reader, wanted: number[]): Map<number, Reader> {
  const properties = new Map<number, Reader>();
  for (let id; (id = reader.number()) !== ID.end;) {
    const bytes = reader.bytes(reader.number());
    if (wanted.includes(id)) properties.set(id, new Reader(bytes));
  }
  return properties;
}

/** Each ends with a NUL. They are decoded one by one, since a piece of one long string would keep all of it. */
function* readNames(reader: Reader): Iterator<string, never> {
  reader.expect(0);
  for (;;) {
    const start = reader.at;
    while ((reader.byte() | reader.byte()) !== 0);
    yield reader.all.toString('utf16le', start, reader.at - 2);
  }
}

function readLinks(reader: Reader, count: number): boolean[] {
  const defined = reader.defined(count);
  reader.expect(0);
  return defined.map((isDefined) => {
    const attributes = isDefined ? reader.u32() : 0;
    return (
      (attributes & HAS_UNIX_MODE) !== 0 && ((attributes >>> 16) & constants.S_IFMT) === constants.S_IFLNK
    );
  });
}

/** They are made as they are asked for, since a list of them all would take much memory. */
function readEntries(reader: Reader): Iterable<ListedFile> {
  const count = reader.count();
  const properties = readProperties(reader, [ID.emptyStream, ID.emptyFile, ID.anti, ID.name, ID.attributes]);
  const streamless = properties.get(ID.emptyStream)?.bits(count) ?? [];
  // These two have a bit for each entry without a stream.
  const [empty, anti] = [ID.emptyFile, ID.anti].map((id) =>
    properties.get(id)?.bits(streamless.filter(Boolean).length),
  );
  const names = properties.has(ID.name) ? readNames(properties.get(ID.name)!) : undefined;
  const links = properties.has(ID.attributes) ? readLinks(properties.get(ID.attributes)!, count) : [];
  function* entries(): Iterable<ListedFile> {
    for (let index = 0, passed = -1; index < count; index++) {
      const kind = !streamless[index] ? 'data' : empty?.[++passed] && !anti?.[passed] ? 'empty' : 'other';
      yield { name: names?.next().value, kind, isLink: links[index] ?? false };
    }
  }
  return entries();
}

export async function readHeader(
  opener: WrapperOpener,
): Promise<{ folders: Folder[]; entries: Iterable<ListedFile> }> {
  const reader = await decoded(opener, await readStored(opener));
  if (reader.all.length === 0) return { folders: [], entries: [] };
  reader.expect(ID.header);
  if (reader.has(ID.archiveProperties)) readProperties(reader, []);
  if (reader.has(ID.additionalStreams)) readStreams(reader);
  const folders = reader.has(ID.mainStreams) ? readStreams(reader) : [];
  const entries = reader.has(ID.files) ? readEntries(reader) : [];
  reader.expect(ID.end);
  return { folders, entries };
}
