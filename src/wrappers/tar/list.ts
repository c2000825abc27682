// Lists a tar by jumping from header to header, so that a remote one is not downloaded.
import { posix } from 'node:path';
import { isZero } from '../../disk/buffers.js';
import type { Disk } from '../../disk/disk.js';
import { decodeMemberName } from '../../base/encodings.js';
import { damaged, unsupported } from '../../base/error.js';
import { pause, readBytes } from '../../disk/io.js';
import { printable } from '../../base/text.js';
import { alignUp, formatSize, KiB } from '../../base/units.js';
import { MAX_MEMBERS, MAX_NAME_LENGTH, memberPath, nameBudget, tooLarge } from '../archive.js';
import { hasMagic } from '../../disk/sample.js';
import { checksumHolds, numberIn, textIn } from './fields.js';
import {
  BLOCK,
  GNU_SPARSE,
  MAX_EXTENDED_BYTES,
  MAX_EXTENDED_HEADER_BYTES,
  POSIX_MAGIC,
  TAR_HEADER,
  TYPE,
} from './layout.js';
import { readPax, type Overrides } from './pax.js';
import { checkRegions, readGnuMap } from './sparse.js';

/** Small members follow each other closely, so one read brings many headers. */
const WINDOW = 32 * KiB;
/** A member may have a pax header, a long name and a long link before its own header. */
const MAX_HEADERS = 4 * MAX_MEMBERS;

export interface TarEntry {
  path: string;
  type: string;
  /** Where its stored bytes are. */
  at: number;
  size: number;
  linkPath: string;
  sparse?: Overrides['sparse'];
}

class Cursor {
  offset = 0;
  #window: Buffer = Buffer.alloc(0);
  #windowAt = 0;

  constructor(private readonly file: Disk) {}

  /** Passes whole blocks. */
  async take(length: number, what: string): Promise<Buffer> {
    const { file, offset } = this;
    if (offset + length > this.#windowAt + this.#window.length) {
      this.#window = await readBytes(
        file,
        offset,
        Math.max(length, Math.min(WINDOW, file.size - offset)),
        what,
      );
      this.#windowAt = offset;
    }
    this.offset += alignUp(length, BLOCK);
    return this.#window.subarray(offset - this.#windowAt).subarray(0, length);
  }
}

function checked(size: number, offset: number): number {
  if (!Number.isSafeInteger(size) || size < 0) throw damaged('a tar header is damaged', { offset });
  return size;
}

/** The header of each member, with what the headers before it override. The caller moves `cursor` past its data. */
async function* headersOf(
  file: Disk,
  cursor: Cursor,
  signal?: AbortSignal,
): AsyncIterable<{ block: Buffer; offset: number; overrides: Overrides }> {
  let overrides: Overrides = {};
  for (let count = 0, extendedBytes = 0; cursor.offset < file.size; count++) {
    if (count === MAX_HEADERS) throw tooLarge(`${MAX_HEADERS} headers`);
    await pause(signal);
    const { offset } = cursor;
    const block = await cursor.take(BLOCK, 'a tar header');
    if (isZero(block)) return;
    const header = TAR_HEADER.read(block);
    const size = checked(checksumHolds(block) ? numberIn(header.size) : NaN, offset);
    const type = header.type.toString();
    if (![...TYPE.pax, TYPE.gnuLongName, TYPE.gnuLongLink].includes(type)) {
      yield { block, offset, overrides: { size: TYPE.withoutData.includes(type) ? 0 : size, ...overrides } };
      overrides = {};
      continue;
    }
    if (size > MAX_EXTENDED_HEADER_BYTES) throw damaged('an extended tar header is too long', { offset });
    if ((extendedBytes += size) > MAX_EXTENDED_BYTES)
      throw tooLarge(`${formatSize(MAX_EXTENDED_BYTES)} of extended headers`);
    const content = await cursor.take(size, 'an extended tar header');
    if (TYPE.pax.includes(type)) readPax(content, overrides);
    else overrides[type === TYPE.gnuLongName ? 'path' : 'linkPath'] = textIn(content);
  }
  // A whole archive ends with blocks of zeros. Some writers leave them out, but none stops before a member.
  if (Object.keys(overrides).length > 0) throw damaged('the archive is truncated: it ends before a member');
}

/** A tar names no encoding. */
export const NAME_ENCODING = 'latin1';

/** Every member, in order. `encoding` is what --encoding says. */
export async function* listTar(file: Disk, signal?: AbortSignal, encoding?: string): AsyncIterable<TarEntry> {
  const decoded = (name: string): string =>
    decodeMemberName(Buffer.from(name, 'latin1'), NAME_ENCODING, encoding);
  const [cursor, countName] = [new Cursor(file), nameBudget()];
  let [count, regions] = [0, 0];
  for await (const { block, offset, overrides } of headersOf(file, cursor, signal)) {
    if (++count > MAX_MEMBERS) throw tooLarge(`${MAX_MEMBERS} entries`);
    const header = TAR_HEADER.read(block);
    const [type, size] = [header.type.toString(), checked(overrides.size!, offset)];
    const prefix = hasMagic(header.magic, POSIX_MAGIC) ? textIn(header.prefix) : '';
    const name = decoded(overrides.sparse?.name ?? overrides.path ?? posix.join(prefix, textIn(header.name)));
    const linkPath = decoded(overrides.linkPath ?? textIn(header.linkName));
    if (Math.max(name.length, linkPath.length) > MAX_NAME_LENGTH)
      throw damaged(`a name is longer than ${MAX_NAME_LENGTH} characters`, { offset });
    countName(name + linkPath);
    if (type === TYPE.gnuContinued)
      throw unsupported('this is a later volume of a tar archive: unpack the volumes first, with tar -xM');

    let { sparse } = overrides;
    if (type === TYPE.gnuSparse) {
      const map = await readGnuMap(block, () => cursor.take(BLOCK, 'a sparse map'));
      sparse = { map, size: numberIn(GNU_SPARSE.read(block).size) };
    }
    if (sparse) {
      checked(sparse.size ?? NaN, offset);
      checkRegions((regions += sparse.map.length / 2));
    }
    const at = cursor.offset;
    if (at + size > file.size) throw damaged(`the archive is truncated: it ends within ${printable(name)}`);
    yield { path: memberPath(name), type, at, size, linkPath, sparse };
    cursor.offset += alignUp(size, BLOCK);
  }
}
