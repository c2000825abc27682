// A new monolithicSparse image: header, descriptor, two copies of the directory and its tables, grains.
// Every table has its place from the start, since VMware and QEMU cannot add one when they write.
import { randomInt } from 'node:crypto';
import { misuse, VdmountError } from '../../base/error.js';
import { BIOS_LIMITS, IDE_LIMITS, spanning } from '../../disk/geometry.js';
import { printable } from '../../base/text.js';
import { alignUp, formatSize, KiB, SECTOR, TiB } from '../../base/units.js';
import type { ImageWriter, WriterRequest } from '../writer.js';
import { formatDescriptor, geometryEntries, quotable } from './descriptor.js';
import { ENTRY_BYTES, FLAG, HOSTED_HEADER, HOSTED_MAGIC, LINE_ENDS } from './layout.js';

const GRAIN = 64 * KiB;
const TABLE_ENTRIES = 512;
const TABLE_BYTES = TABLE_ENTRIES * ENTRY_BYTES;
const DESCRIPTOR_SECTORS = 20;
/** Table entries are collected in this much memory, which maps 4 GiB, between writes. */
const WINDOW_BYTES = 256 * KiB;
const LARGEST_DISK = 64 * TiB;
/** An entry is a sector's number in 32 bits. */
const LARGEST_FILE = 2 * TiB;

const SWITCH = { valid: /^(on|yes|true|off|no|false)$/, expected: 'on or off' };
const NUMBER = { valid: /^\d{1,10}$/, expected: 'a number' };
const OPTIONS = new Map([
  ['subformat', { valid: /^monolithicSparse$/, expected: 'monolithicSparse' }],
  [
    'adapter_type',
    { valid: /^(ide|buslogic|lsilogic|legacyESX)$/, expected: 'ide, buslogic, lsilogic or legacyESX' },
  ],
  ['hwversion', NUMBER],
  ['toolsversion', NUMBER],
  ['compat6', SWITCH],
  ['zeroed_grain', SWITCH],
]);

const isOn = (value = ''): boolean => /^(on|yes|true)$/.test(value);

function checkOptions(options: Record<string, string>): void {
  for (const [key, value] of Object.entries(options)) {
    const option = OPTIONS.get(key);
    if (!option)
      throw misuse(`vmdk has no option ${printable(key)}; known are ${[...OPTIONS.keys()].join(', ')}`);
    if (!option.valid.test(value)) throw misuse(`${key} must be ${option.expected}, not ${printable(value)}`);
  }
  if (isOn(options.compat6) && options.hwversion) throw misuse('compat6 and hwversion exclude each other');
}

function descriptorFor({ name, options, uuid, geometry = {} }: WriterRequest, size: number): Buffer {
  const { physical, bios } = geometry;
  const { adapter_type: adapter = 'ide', hwversion, compat6, toolsversion } = options;
  // VMware gives a SCSI disk the BIOS's geometry.
  const drive =
    physical ?? (adapter === 'ide' ? spanning(size, IDE_LIMITS) : spanning(size, bios ?? BIOS_LIMITS));
  const database = {
    'ddb.virtualHWVersion': hwversion ?? (isOn(compat6) ? '6' : '4'),
    ...geometryEntries(adapter, drive, bios),
    'ddb.adapterType': adapter,
    ...(toolsversion && { 'ddb.toolsVersion': toolsversion }),
    ...(uuid && { 'ddb.uuid.image': uuid }),
  };
  const cid = randomInt(0x1000_0000, 0xffff_fffe).toString(16);
  return formatDescriptor({ cid, kind: 'monolithicSparse', size, extent: quotable(name), database });
}

export async function createWriter(request: WriterRequest): Promise<ImageWriter> {
  const { file, size: exactSize, options } = request;
  checkOptions(options);
  if (exactSize > LARGEST_DISK)
    throw new VdmountError('EFBIG', `a VMDK holds ${formatSize(LARGEST_DISK)} at most`);
  // A capacity of zero means that the data is in other files.
  if (exactSize === 0) throw new VdmountError('EINVAL', 'a sparse VMDK cannot be empty');
  const size = alignUp(exactSize, SECTOR);
  const tables = Math.ceil(size / GRAIN / TABLE_ENTRIES);
  const directoryBytes = alignUp(tables * ENTRY_BYTES, SECTOR);
  const copyBytes = directoryBytes + tables * TABLE_BYTES;
  const spareAt = (1 + DESCRIPTOR_SECTORS) * SECTOR;
  const mainAt = spareAt + copyBytes;
  const grainsAt = alignUp(mainAt + copyBytes, GRAIN);
  let end = grainsAt;

  // The entries from byte `windowAt` of the tables, of which `used` bytes are filled in.
  const window = Buffer.alloc(WINDOW_BYTES);
  let windowAt = 0;
  let used = 0;

  async function writeWindow(): Promise<void> {
    if (used === 0) return;
    for (const at of [spareAt, mainAt])
      await file.write(window.subarray(0, used), at + directoryBytes + windowAt);
    window.fill(0, 0, used);
    used = 0;
  }

  async function put(data: Buffer, offset: number): Promise<void> {
    if (end + data.length > LARGEST_FILE) {
      throw new VdmountError('EFBIG', `a sparse VMDK file cannot grow beyond ${formatSize(LARGEST_FILE)}`);
    }
    await file.write(data, end);
    for (let done = 0; done < data.length; done += GRAIN, end += GRAIN) {
      const entry = ((offset + done) / GRAIN) * ENTRY_BYTES;
      if (entry >= windowAt + WINDOW_BYTES) {
        await writeWindow();
        windowAt = entry;
      }
      used = window.writeUInt32LE(end / SECTOR, entry - windowAt);
    }
  }

  async function finish(): Promise<void> {
    await file.resize(end);
    await writeWindow();
    const directory = Buffer.alloc(directoryBytes);
    for (const at of [spareAt, mainAt]) {
      for (let table = 0; table < tables; table++) {
        directory.writeUInt32LE((at + directoryBytes + table * TABLE_BYTES) / SECTOR, table * ENTRY_BYTES);
      }
      await file.write(directory, at);
    }
    const zeroedGrains = isOn(options.zeroed_grain);
    const start = HOSTED_HEADER.write(Buffer.alloc(spareAt), {
      magic: Buffer.from(HOSTED_MAGIC),
      version: zeroedGrains ? 2 : 1,
      flags: FLAG.lineEnds | FLAG.spareDirectory | (zeroedGrains ? FLAG.zeroedGrains : 0),
      capacity: size / SECTOR,
      grain: GRAIN / SECTOR,
      descriptorAt: 1,
      descriptorLength: DESCRIPTOR_SECTORS,
      tableEntries: TABLE_ENTRIES,
      spareDirectoryAt: BigInt(spareAt / SECTOR),
      directoryAt: BigInt(mainAt / SECTOR),
      grainsAt: BigInt(grainsAt / SECTOR),
      lineEnds: Buffer.from(LINE_ENDS),
    });
    descriptorFor(request, size).copy(start, SECTOR);
    await file.write(start, 0);
  }

  return { blockSize: GRAIN, put, finish };
}
