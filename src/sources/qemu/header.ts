// What QEMU would go on to open if it were left alone with an image, and whether it needs a key.
import type { Disk } from '../../disk/disk.js';
import { damaged } from '../../base/error.js';
import { readBytes, readPadded } from '../../disk/io.js';
import { alignUp, MiB, SECTOR } from '../../base/units.js';
import {
  MAGIC,
  QCOW,
  QCOW1,
  QCOW2,
  QCOW2_HEADER_LENGTH,
  QCOW3,
  QCOW_CIPHER,
  QCOW_EXTENSION,
  QCOW_EXTENSION_TYPE,
  QCOW_HAS_DATA_FILE,
  QED,
  QED_FEATURE,
  VMDK_SPARSE,
} from './layout.js';

const MAX_NAME = 4096;
const MAX_FIRST_CLUSTER = 2 * MiB;
/** As much of a VMDK descriptor as QEMU reads for its extents, and for its parent. */
const MAX_DESCRIPTOR = MiB;
const PARENT_DESCRIPTOR = 20 * SECTOR;

export interface Header {
  backing?: { name: string; format?: string };
  /** Empty if the image needs a data file but names none. */
  dataFile?: string;
  /** Every file that QEMU might take for an extent, with the kind that it is said to be. */
  extents?: { name: string; kind: string }[];
  /** `aes` is the old cipher, which cannot tell a wrong passphrase. */
  cipher?: 'aes' | 'luks';
  /** Set for a QED image with a parent. */
  qedClusterSize?: number;
}

async function padded(file: Disk, offset: number, length: number): Promise<Buffer> {
  const bytes = Buffer.alloc(length);
  await readPadded(file, bytes, offset);
  return bytes;
}

function cString(bytes: Buffer): string {
  return bytes.toString('utf8', 0, bytes.includes(0) ? bytes.indexOf(0) : bytes.length);
}

async function backingOf(
  file: Disk,
  at: number,
  length: number,
  format?: string,
): Promise<Header['backing']> {
  if (at === 0 || length === 0) return undefined;
  if (length > MAX_NAME) throw damaged(`the name of its parent is ${length} bytes long`);
  const name = cString(await readBytes(file, at, length, 'the name of its parent'));
  return name ? { name, format } : undefined;
}

async function qcowHeader(file: Disk, head: Buffer): Promise<Header> {
  const { version, backingAt, backingLength } = QCOW.read(head);
  const method = (version === 1 ? QCOW1 : QCOW2).read(head).cipher;
  const cipher = method === QCOW_CIPHER.none ? undefined : method === QCOW_CIPHER.aes ? 'aes' : 'luks';
  if (version === 1) return { cipher, backing: await backingOf(file, backingAt, backingLength) };

  const { incompatible, headerLength } =
    version === 2 ? { incompatible: 0n, headerLength: QCOW2_HEADER_LENGTH } : QCOW3.read(head);
  const end = Math.min(backingAt || Infinity, 2 ** QCOW2.read(head).clusterBits, MAX_FIRST_CLUSTER);
  const cluster = await padded(file, 0, end);
  let format: string | undefined;
  let dataFile = '';
  for (let at = headerLength; at + QCOW_EXTENSION.size <= end;) {
    const { type, length } = QCOW_EXTENSION.read(cluster, at);
    if (type === QCOW_EXTENSION_TYPE.end) break;
    at += QCOW_EXTENSION.size;
    const value = cluster.subarray(at, at + Math.min(length, MAX_NAME));
    if (type === QCOW_EXTENSION_TYPE.backingFormat) format = cString(value) || undefined;
    if (type === QCOW_EXTENSION_TYPE.dataFile) dataFile = cString(value);
    at += alignUp(length, QCOW_EXTENSION.size);
  }
  return {
    cipher,
    backing: await backingOf(file, backingAt, backingLength, format),
    dataFile: incompatible & QCOW_HAS_DATA_FILE ? dataFile : undefined,
  };
}

async function qedHeader(file: Disk, head: Buffer): Promise<Header> {
  const { clusterSize, features, backingAt, backingLength } = QED.read(head);
  if (!(features & QED_FEATURE.backing)) return {};
  const format = features & QED_FEATURE.rawBacking ? 'raw' : undefined;
  return { backing: await backingOf(file, backingAt, backingLength, format), qedClusterSize: clusterSize };
}

/** Looser than QEMU's own scan of the lines, so that it misses nothing that QEMU would take. */
const EXTENT_LINE = /RW(?=\s+[-+]?\d+(?!\d)\s*([^\s"]{1,10})\s*"([^"\r\n]{1,511}))/g;

async function vmdkHeader(file: Disk, head: Buffer, magic: string): Promise<Header> {
  const text = async (at: number, length: number): Promise<string> => cString(await padded(file, at, length));
  const binary = magic === MAGIC.vmdk || magic === MAGIC.cowd;
  const name = /parentFileNameHint..([^"]+)/s.exec(await text(binary ? SECTOR : 0, PARENT_DESCRIPTOR))?.[1];
  const backing = name ? { name, format: 'vmdk' } : undefined;
  // A sparse file is its own only extent, unless it holds nothing but a descriptor.
  if (magic === MAGIC.cowd || (binary && VMDK_SPARSE.read(head).capacity > 0n)) return { backing };
  const descriptor = await text(
    binary ? VMDK_SPARSE.read(head).descriptorSector * SECTOR : 0,
    MAX_DESCRIPTOR,
  );
  const extents = [...descriptor.matchAll(EXTENT_LINE)].map((match) => ({
    kind: match[1]!,
    name: match[2]!,
  }));
  return { backing, extents };
}

/** Reads `file` as QEMU's `driver` would. With no driver, as whatever QEMU might take it for. */
export async function readHeader(file: Disk, driver?: string): Promise<Header> {
  const head = await padded(file, 0, SECTOR);
  const magic = head.toString('latin1', 0, MAGIC.qcow.length);
  const may = (...drivers: string[]): boolean => !driver || drivers.includes(driver);
  if (magic === MAGIC.qcow && may('qcow', 'qcow2')) return qcowHeader(file, head);
  if (magic === MAGIC.qed && may('qed')) return qedHeader(file, head);
  if (may('vmdk')) return vmdkHeader(file, head, magic);
  return driver === 'luks' ? { cipher: 'luks' } : {};
}
