// The directory of a zip archive. It is read in large pieces, and kept as one small record for each entry.
import { constants } from 'node:fs';
import { slice } from '../../disk/compose.js';
import { chunksOf, Input } from '../../codecs/stream/input.js';
import type { Disk } from '../../disk/disk.js';
import { damaged } from '../../base/error.js';
import { pause, readBytes } from '../../disk/io.js';
import { struct, toNumber, type RecordOf } from '../../base/struct.js';
import { formatSize } from '../../base/units.js';
import { MAX_NAME_BYTES, nameBudget, tooLarge } from '../archive.js';
import { hasMagic } from '../../disk/sample.js';
import { readEnd, type OpenVolume, type ZipEnd } from './end.js';
import {
  CENTRAL_HEADER,
  EXTRA,
  FLAG,
  IN_ZIP64,
  MAX_DIRECTORY_BYTES,
  MAX_ENTRIES,
  METHOD,
  SIGNATURE,
  WRAP,
} from './layout.js';
import { NameTable } from './name-table.js';
import { nameDecoder } from './names.js';

const ENTRY = struct('LE', {
  headerAt: [0, 'u64'],
  storedSize: [8, 'u64'],
  size: [16, 'u64'],
  crc32: [24, 'u32'],
  method: [28, 'u16'],
  flags: [30, 'u16'],
  isLink: [32, 'u8'],
  zip64: [33, 'u8'],
});
type EntryRecord = RecordOf<typeof ENTRY>;
const FIELD_HEADER = 4;

/** `headerAt` is where its local header lies in the directory's `file`. */
export interface ZipEntry extends EntryRecord {
  name: string;
}

export interface ZipDirectory {
  /** The archive, with all its volumes joined. */
  readonly file: Disk;
  readonly volumes: number;
  readonly comment: Buffer;
  /** In the archive's order. A folder's name ends with a slash. */
  names(): Iterable<string>;
  /** The last entry of that name. */
  entry(name: string): ZipEntry | undefined;
}

export interface ZipOptions {
  /** Without it, a split archive is refused. */
  openVolume?: OpenVolume;
  /** The name by which to list an entry, or nothing to leave it out. */
  rename?(name: string): string | undefined;
  /** Of the names that are not marked as Unicode. */
  encoding?: string;
  signal?: AbortSignal;
}

function extraField(extra: Buffer, id: number): Buffer | undefined {
  for (let at = 0; at + FIELD_HEADER <= extra.length;) {
    const end = at + FIELD_HEADER + extra.readUInt16LE(at + 2);
    if (extra.readUInt16LE(at) === id) return extra.subarray(at + FIELD_HEADER, end);
    at = end;
  }
  return undefined;
}

/** The zip64 field holds, in a fixed order, just those values that did not fit the header. */
function recordOf(header: RecordOf<typeof CENTRAL_HEADER>, end: ZipEnd, zip64?: Buffer): EntryRecord {
  let at = 0;
  function widened(value: number): number {
    if (value !== IN_ZIP64 || !zip64) return value;
    if ((at += 8) > zip64.length) throw damaged('a zip64 field is cut short');
    return toNumber(zip64.readBigUInt64LE(at - 8), 'a size in the directory');
  }
  const [size, storedSize, offset] = [
    widened(header.size),
    widened(header.storedSize),
    widened(header.headerAt),
  ];
  const volume =
    header.volume === 0xffff && zip64 && at + 4 <= zip64.length ? zip64.readUInt32LE(at) : header.volume;
  const headerAt = end.placeOf(volume, offset);
  if (!(headerAt < end.directoryAt)) throw damaged('an entry of the zip archive lies past its data');
  const { crc32, method, flags, unixMode } = header;
  const isLink = Number((unixMode & constants.S_IFMT) === constants.S_IFLNK);
  return { headerAt, storedSize, size, crc32, method, flags, isLink, zip64: Number(zip64 !== undefined) };
}

async function* entriesOf(
  end: ZipEnd,
  encoding?: string,
): AsyncIterable<[name: string, record: EntryRecord]> {
  const input = new Input(chunksOf(slice(end.file, end.directoryAt, end.directorySize)));
  const decodeName = nameDecoder();
  try {
    for (let bytes; (bytes = await input.peek(CENTRAL_HEADER.size)).length > 0;) {
      // A digital signature may follow the last entry. The count tells that from damage.
      if (!hasMagic(bytes, SIGNATURE.central)) return;
      const header = CENTRAL_HEADER.read(bytes);
      const extraAt = CENTRAL_HEADER.size + header.nameLength;
      const length = extraAt + header.extraLength + header.commentLength;
      if (bytes.length < length && (bytes = await input.peek(length)).length < length) return;
      const extra = bytes.subarray(extraAt, extraAt + header.extraLength);
      yield [
        decodeName(
          bytes.subarray(CENTRAL_HEADER.size, extraAt),
          extraField(extra, EXTRA.unicodePath),
          header.flags & FLAG.utf8 ? undefined : encoding,
        ),
        recordOf(header, end, extraField(extra, EXTRA.zip64)),
      ];
      input.skip(length);
    }
  } finally {
    await input.close();
  }
}

/** Gives wrapped offsets and stored sizes their multiples of 4 GiB back. The entries lie in the directory's order. */
async function unwrapOffsets({ file, directoryAt }: ZipEnd, records: Buffer): Promise<void> {
  const startsEntry = async (at: number): Promise<boolean> =>
    hasMagic(await readBytes(file, at, SIGNATURE.local.length, 'an entry'), SIGNATURE.local);
  for (let at = 0; at < records.length; at += ENTRY.size) {
    const { headerAt, storedSize, size, method } = ENTRY.read(records, at);
    let next = directoryAt;
    if (at + ENTRY.size < records.length) {
      next = ENTRY.read(records, at + ENTRY.size).headerAt;
      next += Math.ceil((headerAt + storedSize + 1 - next) / WRAP) * WRAP;
      while (!(await startsEntry(next))) next += WRAP;
      ENTRY.write(records, { headerAt: next }, at + ENTRY.size);
    }
    const lost = Math.max(0, Math.floor((next - headerAt - storedSize) / WRAP)) * WRAP;
    ENTRY.write(
      records,
      { storedSize: storedSize + lost, size: method === METHOD.stored ? size + lost : size },
      at,
    );
  }
}

/** `last` is the archive, or the last of its volumes. */
export async function readZipDirectory(last: Disk, options: ZipOptions = {}): Promise<ZipDirectory> {
  const { openVolume, rename = (name) => name, signal } = options;
  const end = await readEnd(last, openVolume);
  if (end.directorySize > MAX_DIRECTORY_BYTES)
    throw tooLarge(`${formatSize(MAX_DIRECTORY_BYTES)} of directory`);
  const most = Math.min(MAX_ENTRIES, Math.floor(end.directorySize / CENTRAL_HEADER.size));
  const records = Buffer.allocUnsafeSlow(most * ENTRY.size);
  const numbers = new NameTable(most, MAX_NAME_BYTES);
  const countName = nameBudget();
  let [count, storedBytes] = [0, 0];
  for await (const [recorded, record] of entriesOf(end, options.encoding)) {
    if (count === MAX_ENTRIES) throw tooLarge(`${MAX_ENTRIES} entries`);
    // Entries that share their bytes are how a zip bomb grows beyond what deflate allows.
    if ((storedBytes += record.storedSize) > end.directoryAt)
      throw damaged('the entries of the zip archive overlap, or are cut short');
    const name = rename(recorded);
    countName(name ?? '');
    if (name !== undefined) numbers.set(name, count);
    ENTRY.write(records, record, count * ENTRY.size);
    if (++count % 1024 === 0) await pause(signal);
  }
  // Without zip64, some writers let the count wrap, and some let it stop at its highest value.
  const counted = end.zip64 ? [count] : [count & 0xffff, Math.min(count, 0xffff)];
  if (!counted.includes(end.count))
    throw damaged(`the zip directory is damaged: it lists ${count} of ${end.count} entries`);
  if (end.wrapped) await unwrapOffsets(end, records.subarray(0, count * ENTRY.size));
  const { file, volumes, comment } = end;
  return {
    ...{ file, volumes, comment },
    names: () => numbers.keys(),
    entry(name) {
      const number = numbers.get(name);
      return number === undefined ? undefined : { name, ...ENTRY.read(records, number * ENTRY.size) };
    },
  };
}
