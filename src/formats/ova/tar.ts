// Lists a tar by jumping from header to header, so that a remote one is not downloaded.
import { posix } from 'node:path';
import { isZero } from '../../disk/buffers.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../disk/error.js';
import { readBytes } from '../../disk/io.js';
import { printable } from '../../disk/text.js';
import { alignUp, formatSize } from '../../disk/units.js';
import { hasMagic } from '../format.js';
import {
  BINARY_NUMBER,
  BLOCK,
  MAX_EXTENDED_BYTES,
  MAX_EXTENDED_HEADER_BYTES,
  MAX_HEADERS,
  MAX_NAME_LENGTH,
  POSIX_MAGIC,
  TAR_HEADER,
  TYPE,
} from './layout.js';

export interface Member {
  name: string;
  at: number;
  size: number;
}

const SPACE = 0x20;

function textIn(field: Buffer): string {
  const end = field.indexOf(0);
  return field.toString('utf8', 0, end < 0 ? field.length : end);
}

/** NaN if the field holds no number. */
function numberIn(field: Buffer): number {
  if (field[0] === BINARY_NUMBER) return field.subarray(1).reduce((value, byte) => value * 256 + byte, 0);
  const digits = textIn(field).trim();
  return /^[0-7]*$/.test(digits) ? parseInt(`0${digits}`, 8) : NaN;
}

/** The checksum counts its own field as spaces. Some old writers added the bytes as signed. */
function checksumHolds(block: Buffer, field: Buffer): boolean {
  let [sum, negative] = [0, 0];
  const start = TAR_HEADER.offsetOf('checksum');
  for (let at = 0; at < BLOCK; at++) {
    const byte = at >= start && at < start + field.length ? SPACE : block[at]!;
    sum += byte;
    negative += byte >>> 7;
  }
  return [sum, sum - 256 * negative].includes(numberIn(field));
}

/** Each record is `LENGTH key=value` and a newline, where the length counts all of that. */
function readPax(records: Buffer, into: Map<string, string>): void {
  for (let at = 0; at < records.length && records[at] !== 0;) {
    const length = parseInt(records.toString('latin1', at, at + 10), 10);
    const record = length > 0 ? records.toString('utf8', at, (at += length)) : '';
    const [, key, value = ''] = /^\d+ ([^=]+)=(.*)\n$/s.exec(record) ?? [];
    if (!key) throw damaged('a pax header is damaged');
    if (key.startsWith('GNU.sparse.')) into.set('sparse', '');
    if (key === 'GNU.sparse.name' || (key === 'path' && !into.has('sparse'))) into.set('path', value);
    if (key === 'size') into.set(key, value);
  }
}

/** The regular files, in order. */
export async function listTar(file: Disk): Promise<Member[]> {
  const members: Member[] = [];
  const extended = new Map<string, string>();
  let extendedBytes = 0;
  for (let offset = 0, count = 0; offset < file.size; count++) {
    if (count === MAX_HEADERS) throw damaged(`the archive has more than ${MAX_HEADERS} entries`);
    const block = await readBytes(file, offset, BLOCK, 'a tar header');
    if (isZero(block)) break;
    const header = TAR_HEADER.read(block);
    const type = header.type.toString();
    const describesNext = type === TYPE.pax || type === TYPE.gnuLongName;
    const size =
      !describesNext && extended.has('size') ? Number(extended.get('size')) : numberIn(header.size);
    if (!checksumHolds(block, header.checksum) || !Number.isSafeInteger(size) || size < 0) {
      throw damaged('a tar header is damaged', { offset });
    }
    const prefix = hasMagic(header.magic, POSIX_MAGIC) ? textIn(header.prefix) : '';
    const name = posix.normalize(extended.get('path') ?? posix.join(prefix, textIn(header.name)));
    if (name.length > MAX_NAME_LENGTH)
      throw damaged(`a name is longer than ${MAX_NAME_LENGTH} characters`, { offset });
    const at = offset + BLOCK;
    if (at + size > file.size) throw damaged(`the archive is truncated: it ends within ${printable(name)}`);
    if (describesNext) {
      if (size > MAX_EXTENDED_HEADER_BYTES) throw damaged('an extended tar header is too long', { offset });
      if ((extendedBytes += size) > MAX_EXTENDED_BYTES) {
        throw damaged(`the extended tar headers take more than ${formatSize(MAX_EXTENDED_BYTES)}`);
      }
      const content = await readBytes(file, at, size, 'an extended tar header');
      if (type === TYPE.pax) readPax(content, extended);
      else extended.set('path', textIn(content));
    } else {
      if (type === TYPE.gnuSparse || extended.has('sparse')) {
        throw unsupported(`${printable(name)} was packed with tar --sparse: unpack the archive first`);
      }
      if (TYPE.files.includes(type)) members.push({ name, at, size });
      extended.clear();
    }
    offset = at + alignUp(size, BLOCK);
  }
  return members;
}
