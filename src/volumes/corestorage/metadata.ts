// Core Storage's metadata: a header, a label, and a log of numbered objects, encrypted under a key in the header.
import crc32c from 'crc-32/crc32c.js';
import { damaged, throwIfServerFailed, unsupported } from '../../base/error.js';
import { struct } from '../../base/struct.js';
import { alignDown, isPowerOfTwo, KiB, MiB, SECTOR } from '../../base/units.js';
import { isZero } from '../../disk/buffers.js';
import type { Disk } from '../../disk/disk.js';
import { pause, readBytes } from '../../disk/io.js';
import { hasMagic } from '../../disk/sample.js';
import { SectorCipher } from '../../disk/sector-cipher.js';

export const TYPE = { label: 0x11, family: 0x19, volume: 0x1a, more: 0x24, extents: 0x305, area: 0x505 };

const OBJECT_SIZE = 8 * KiB;
/** macOS makes it 24 MiB. */
const MAX_LOG = 256 * MiB;
const MAX_OBJECTS = 4096;

const HEADER = struct('LE', { blockSize: [96, 'u32'], labels: [104, 32], key: [176, 16], uuid: [304, 16] });
const OBJECT = struct('LE', { type: [10, 'u16'], transaction: [16, 'big'], id: [24, 'big'] });
const LABEL = struct('LE', { groupAt: [220, 'u32'], ownIndex: [238, 'u16'] });
const GROUP = struct('LE', { logBlocks: [8, 'u64'], log: [32, 'big'], mirror: [40, 'big'] });

export interface StoredObject {
  type: number;
  transaction: bigint;
  bytes: Buffer;
}

export interface Metadata {
  blockSize: number;
  /** It also encrypts EncryptedRoot.plist.wipekey. */
  key: Buffer;
  /** The last version of each, by its number. */
  objects: Map<bigint, StoredObject>;
}

export const newestFirst = (one: StoredObject, other: StoredObject): number =>
  Number(other.transaction - one.transaction);

function severalDisks(): Error {
  return unsupported('Core Storage over several disks, such as a Fusion Drive, is not supported');
}

/** A place is a block's number, below the 16-bit index of its disk. */
export function blockOf(place: bigint): number {
  if (place >> 48n) throw severalDisks();
  return Number(place);
}

const isSound = (bytes: Buffer): boolean => ~crc32c.buf(bytes.subarray(8)) === bytes.readInt32LE(0);

async function readLabel(disk: Disk, offsets: number[]): Promise<StoredObject & { at: number }> {
  const labels = [];
  for (const at of offsets) {
    const bytes = await readBytes(disk, at, OBJECT_SIZE, 'a label').catch(throwIfServerFailed);
    if (bytes && isSound(bytes)) labels.push({ ...OBJECT.read(bytes), bytes, at });
  }
  const [label] = labels.filter(({ type }) => type === TYPE.label).sort(newestFirst);
  if (!label) throw damaged("no copy of Core Storage's label is sound");
  return label;
}

export async function readMetadata(disk: Disk, signal: AbortSignal): Promise<Metadata> {
  const first = await readBytes(disk, 0, SECTOR, 'the header');
  const { blockSize, labels, key, uuid } = HEADER.read(first);
  if (!isSound(first) || !isPowerOfTwo(blockSize, SECTOR, MiB))
    throw damaged("Core Storage's header is damaged");
  const label = await readLabel(
    disk,
    [0, 8, 16, 24].map((at) => Number(labels.readBigUInt64LE(at)) * blockSize),
  );
  const { groupAt, ownIndex } = LABEL.read(label.bytes);
  if (ownIndex !== 0) throw severalDisks();
  const { logBlocks, log, mirror } = GROUP.read(
    await readBytes(disk, label.at + groupAt, GROUP.size, 'the group'),
  );
  const logSize = alignDown(logBlocks * blockSize, OBJECT_SIZE);
  if (logSize > MAX_LOG) throw unsupported("Core Storage's metadata is too large");
  const cipher = new SectorCipher({
    name: 'aes-128-xts',
    key: Buffer.concat([key, uuid]),
    sectorSize: OBJECT_SIZE,
    sparse: true,
  });

  async function readLog(place: bigint, offset: number, length: number): Promise<Buffer> {
    const bytes = await readBytes(
      disk,
      blockOf(place) * blockSize + offset,
      length,
      "Core Storage's metadata",
    );
    await cipher.decrypt(bytes, offset);
    return bytes;
  }

  const objects: Metadata['objects'] = new Map();
  let isPastEmpty = false;
  for (let start = 0; start < logSize; start += MiB) {
    const piece = await readLog(log, start, Math.min(MiB, logSize - start));
    for (let at = 0; at < piece.length; at += OBJECT_SIZE) {
      let bytes = piece.subarray(at, at + OBJECT_SIZE);
      // What follows an empty block need never have been written.
      isPastEmpty ||= isZero(bytes);
      if (hasMagic(bytes, 'LVFwiped') || (isPastEmpty && !isSound(bytes))) continue;
      if (!isSound(bytes)) bytes = await readLog(mirror, start + at, OBJECT_SIZE);
      // It may have been the last word on where a volume lies.
      if (!isSound(bytes)) throw damaged("both copies of a part of Core Storage's metadata are damaged");
      const { id, type, transaction } = OBJECT.read(bytes);
      if (!Object.values(TYPE).includes(type) || transaction < (objects.get(id)?.transaction ?? 0n)) continue;
      objects.set(id, { type, transaction, bytes: Buffer.from(bytes) });
    }
    if (objects.size > MAX_OBJECTS) throw unsupported(`Core Storage has more than ${MAX_OBJECTS} objects`);
    await pause(signal);
  }
  return { blockSize, key, objects };
}
