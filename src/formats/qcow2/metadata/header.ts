// The first cluster: the fixed fields, the extensions and the backing file's name.
import type { Disk } from '../../../disk/disk.js';
import { damaged, unsupported } from '../../../base/error.js';
import { readBytes } from '../../../disk/io.js';
import type { RecordOf } from '../../../base/struct.js';
import { alignUp, SECTOR } from '../../../base/units.js';
import {
  AUTOCLEAR,
  COMPRESSIONS,
  EXTENSION,
  EXTENSION_HEAD,
  HEADER,
  HEADER_V2,
  INCOMPATIBLE,
  LIMITS,
  MAGIC,
  POINTER_SIZE,
  SUBCLUSTERS,
} from '../layout.js';

export type Fields = RecordOf<typeof HEADER>;

export interface Extension {
  type: number;
  data: Buffer;
}

export interface Header extends Fields {
  /** The optional fields after the version 3 header, known or not. */
  optional: Buffer;
  /** In the file's order, unknown ones too. */
  extensions: Extension[];
  /** As stored, since a file name need not be UTF-8. Empty if there is no parent. */
  backing: Buffer;
}

/** The sizes that follow from a header. */
export interface Geometry {
  clusterSize: number;
  /** 32 with extended L2 entries, else 1. */
  subclusters: number;
  entrySize: number;
  /** Entries in an L2 table. */
  perTable: number;
  refcountBits: number;
  /** Refcounts in a refcount block. */
  perRefBlock: number;
  /** Whether guest data lies in a file of its own. */
  external: boolean;
  /** Whether an entry can say "zeros". */
  zeroFlag: boolean;
}

export const V2_DEFAULTS = {
  incompatible: 0n,
  compatible: 0n,
  autoclear: 0n,
  refcountOrder: 4,
  headerLength: HEADER_V2.size,
};
const KNOWN_INCOMPATIBLE = Object.values(INCOMPATIBLE).reduce((all, bit) => all | bit);

export function hasFeature(header: Fields, feature: keyof typeof INCOMPATIBLE): boolean {
  return (header.incompatible & INCOMPATIBLE[feature]) !== 0n;
}

export function geometryOf(header: Fields): Geometry {
  const clusterSize = 1 << header.clusterBits;
  const extended = hasFeature(header, 'extendedL2');
  const entrySize = extended ? 2 * POINTER_SIZE : POINTER_SIZE;
  const refcountBits = 1 << header.refcountOrder;
  return {
    clusterSize,
    subclusters: extended ? SUBCLUSTERS : 1,
    entrySize,
    perTable: clusterSize / entrySize,
    refcountBits,
    perRefBlock: (clusterSize * 8) / refcountBits,
    external: hasFeature(header, 'dataFile'),
    zeroFlag: header.version >= 3,
  };
}

export function l1EntriesFor(size: number, { clusterSize, perTable }: Geometry): number {
  return Math.ceil(size / (clusterSize * perTable));
}

export function compressionOf({ optional }: Header): (typeof COMPRESSIONS)[number] {
  const compression = COMPRESSIONS[optional[0] ?? 0];
  if (!compression) throw unsupported(`unknown qcow2 compression type ${optional[0]}`);
  return compression;
}

/** No type may come twice. If one does, QEMU goes by the last. */
export function extensionOf({ extensions }: Header, type: number): Buffer | undefined {
  return extensions.findLast((extension) => extension.type === type)?.data;
}

/** The header with one extension replaced, added or (with no data) removed. */
export function withExtension(header: Header, type: number, data: Buffer | undefined): Header {
  const index = header.extensions.findIndex((extension) => extension.type === type);
  const others = header.extensions.filter((extension) => extension.type !== type);
  return {
    ...header,
    extensions: data ? others.toSpliced(index < 0 ? others.length : index, 0, { type, data }) : others,
  };
}

export function backingOf(header: Header): { name: string; format?: string } | undefined {
  if (header.backing.length === 0) return undefined;
  const format = extensionOf(header, EXTENSION.backingFormat)?.toString() || undefined;
  return { name: header.backing.toString(), format };
}

export function withBacking(header: Header, backing: { name: string; format?: string } | undefined): Header {
  const name = Buffer.from(backing?.name ?? '');
  if (name.length > LIMITS.backingName) {
    throw unsupported(`a qcow2 cannot hold a backing name of more than ${LIMITS.backingName} bytes`);
  }
  if (hasFeature(header, 'corrupt'))
    throw damaged('the image is marked as corrupt; run vdmount check -r all');
  if (backing && hasFeature(header, 'dataFile') && header.autoclear & AUTOCLEAR.rawDataFile)
    throw unsupported('an image with data_file_raw=on cannot have a base');
  const format = backing?.format ? Buffer.from(backing.format) : undefined;
  return { ...withExtension(header, EXTENSION.backingFormat, format), backing: name };
}

/** Checks a table's place before anything is read from it. */
export function checkTable(
  what: string,
  offset: number,
  length: number,
  limit: number,
  clusterSize: number,
): void {
  if (length > limit) throw damaged(`${what} is too large (${length} bytes; at most ${limit})`);
  if (length > 0 && (offset === 0 || offset % clusterSize !== 0)) {
    throw damaged(`${what} has the impossible offset ${offset}`);
  }
}

function readFields(first: Buffer): Fields {
  const version = first.readUInt32BE(HEADER.offsetOf('version'));
  if (first.readUInt32BE() !== MAGIC) throw damaged('this is not a qcow2 image');
  if (version !== 2 && version !== 3) throw unsupported(`unknown qcow2 version ${version}`);
  const fields = version === 2 ? { ...HEADER_V2.read(first), ...V2_DEFAULTS } : HEADER.read(first);
  const { clusterBits, headerLength } = fields;
  const fewestBits = hasFeature(fields, 'extendedL2')
    ? LIMITS.minExtendedL2ClusterBits
    : LIMITS.minClusterBits;
  if (clusterBits < fewestBits || clusterBits > LIMITS.maxClusterBits) {
    throw damaged(`the cluster size 2^${clusterBits} is impossible`);
  }
  if (version === 3 && (headerLength < HEADER.size || headerLength > 1 << clusterBits)) {
    throw damaged(`the header length ${headerLength} is impossible`);
  }
  if (fields.refcountOrder > LIMITS.refcountOrder) throw damaged('refcounts are wider than 64 bits');
  if (fields.cryptMethod !== 0) throw unsupported('the image is encrypted');
  const unknown = fields.incompatible & ~KNOWN_INCOMPATIBLE;
  if (unknown) throw unsupported(`the image needs unknown qcow2 features (bits 0x${unknown.toString(16)})`);
  return fields;
}

function readExtensions(area: Buffer, start: number): { extensions: Extension[]; end: number } {
  const extensions: Extension[] = [];
  let at = start;
  while (at + EXTENSION_HEAD.size <= area.length) {
    const { type, length } = EXTENSION_HEAD.read(area, at);
    at += EXTENSION_HEAD.size;
    if (type === EXTENSION.end) break;
    if (at + length > area.length) throw damaged('a header extension runs past the header');
    // An empty filler is the seal of backup-marks.ts.
    if (type !== EXTENSION.filler || length === 0)
      extensions.push({ type, data: Buffer.from(area.subarray(at, at + length)) });
    if (extensions.length > LIMITS.extensions)
      throw damaged(`it has more than ${LIMITS.extensions} header extensions`);
    at += alignUp(length, 8);
  }
  return { extensions, end: at };
}

/** The header, and the bytes of the file's start that it is read from. */
export async function readHeader(file: Disk): Promise<{ header: Header; bytes: Buffer }> {
  const first = await readBytes(file, 0, Math.max(HEADER_V2.size, Math.min(SECTOR, file.size)), 'the header');
  const fields = readFields(first);
  const geometry = geometryOf(fields);
  const { clusterSize } = geometry;
  const { backingOffset, headerLength } = fields;
  const backingEnd = backingOffset && backingOffset + fields.backingLength;
  if (backingEnd > clusterSize || backingEnd - backingOffset > LIMITS.backingName) {
    throw damaged("the backing file's name is too long, or lies outside the header");
  }
  const length = Math.max(headerLength, backingEnd || Math.min(clusterSize, file.size));
  const cluster = await readBytes(file, 0, length, 'the header');
  const { extensions, end } = readExtensions(cluster.subarray(0, backingOffset || length), headerLength);
  const bytes = Buffer.from(cluster.subarray(0, Math.max(end, backingEnd)));
  const optional = bytes.subarray(HEADER.size, headerLength);
  const header = { ...fields, optional, extensions, backing: bytes.subarray(backingOffset, backingEnd) };

  if ((compressionOf(header) !== 'zlib') !== hasFeature(header, 'compression')) {
    throw damaged('the compression type and its feature bit disagree');
  }
  checkTable('the L1 table', fields.l1Offset, fields.l1Entries * POINTER_SIZE, LIMITS.l1Bytes, clusterSize);
  if (fields.l1Entries < l1EntriesFor(fields.size, geometry))
    throw damaged('the L1 table is too small for the disk');
  return { header, bytes };
}

/** Writes fixed fields into a header's bytes, leaving out those that its version does not have. */
export function writeFields(bytes: Buffer, version: number, fields: Partial<Fields>): Buffer {
  return (version === 2 ? HEADER_V2 : HEADER).write(bytes, fields);
}

export function headerLengthOf({ version, optional }: Header): number {
  return version === 2 ? HEADER_V2.size : HEADER.size + optional.length;
}

export function encodeHeader(header: Header): Buffer {
  const headerLength = headerLengthOf(header);
  const extensions = [...header.extensions, { type: EXTENSION.end, data: Buffer.alloc(0) }].map(
    ({ type, data }) => {
      const bytes = Buffer.alloc(EXTENSION_HEAD.size + alignUp(data.length, 8));
      data.copy(bytes, EXTENSION_HEAD.size);
      return EXTENSION_HEAD.write(bytes, { type, length: data.length });
    },
  );
  const bytes = Buffer.concat([Buffer.alloc(headerLength), ...extensions, header.backing]);
  if (header.version > 2) header.optional.copy(bytes, HEADER.size);
  const backingLength = header.backing.length;
  const backingOffset = backingLength && bytes.length - backingLength;
  return writeFields(bytes, header.version, { ...header, headerLength, backingOffset, backingLength });
}
