// The database of a group of dynamic disks, of which each disk has a copy. It is a row of slots, and a record takes
// one or more. Sizes and offsets in records count sectors.
import { damaged, unsupported } from '../../base/error.js';
import { uuidText } from '../../base/guid.js';
import { struct, toNumber } from '../../base/struct.js';
import { hasMagic } from '../../disk/sample.js';
import { paddedText } from '../probe/volume.js';
import { groupBy } from '../raid/members.js';

export interface VolumeRecord {
  id: number;
  name: string;
  state: string;
  componentCount: number;
  sectors: number;
  guid: string;
  /** The drive letter that it last had. */
  letter?: string;
}

/** One copy of a volume's data. A mirror has two. */
export interface Component {
  id: number;
  state: string;
  layout: number;
  extentCount: number;
  volumeId: number;
  chunkSectors: number;
  columns: number;
}

/** A range of a disk, which Windows calls a partition. */
export interface DiskExtent {
  /** Zero in a sound one. */
  flags: number;
  start: number;
  startInColumn: number;
  sectors: number;
  componentId: number;
  diskId: number;
  column: number;
}

export interface Database {
  name: string;
  sequence: number;
  volumes: VolumeRecord[];
  components: Component[];
  extents: DiskExtent[];
  disks: { id: number; name: string; guid: string }[];
}

const HEADER = struct('BE', {
  slotSize: [8, 'u32'],
  firstSlot: [12, 'u32'],
  status: [16, 'u16'],
  name: [22, 31],
  sequence: [117, 'u64'],
  volumes: [133, 'u32'],
  components: [137, 'u32'],
  extents: [141, 'u32'],
  disks: [145, 'u32'],
});
const CONSISTENT = 1;
const SLOT = struct('BE', { record: [8, 'u32'], index: [12, 'u16'], count: [14, 'u16'] });
const RECORD = struct('BE', { flags: [2, 'u8'], type: [3, 'u8'], length: [4, 'u32'] });
const SMALLEST_SLOT = 64;

/** A record's fields in turn. Most begin with a byte of length. */
class Fields {
  #at = RECORD.size;

  constructor(private readonly record: Buffer) {}

  bytes(length = this.fixed(1)): Buffer {
    if (this.#at + length > this.record.length) throw damaged('a record of its database is cut short');
    return this.record.subarray(this.#at, (this.#at += length));
  }

  fixed(length: number): number {
    return toNumber(BigInt(`0x0${this.bytes(length).toString('hex')}`), 'a number in its database');
  }

  number(): number {
    return this.fixed(this.fixed(1));
  }

  text(): string {
    return paddedText(this.bytes());
  }

  skip(length?: number): this {
    this.bytes(length);
    return this;
  }
}

function volumeIn(fields: Fields, flags: number): VolumeRecord {
  const [id, name] = [fields.number(), fields.text()];
  const state = paddedText(fields.skip().skip().bytes(14));
  const componentCount = fields.skip(7).number();
  const sectors = fields.skip(16).number();
  const guid = uuidText(fields.skip(5).bytes(16));
  for (const optional of [0x08, 0x20, 0x80]) if (flags & optional) fields.skip();
  return { id, name, state, componentCount, sectors, guid, letter: flags & 0x02 ? fields.text() : undefined };
}

function componentIn(fields: Fields, flags: number): Component {
  const [id, state, layout] = [fields.number(), fields.skip().text(), fields.fixed(1)];
  const [extentCount, volumeId] = [fields.skip(4).number(), fields.skip(16).number()];
  const [chunkSectors, columns] = flags & 0x10 ? [fields.skip(1).number(), fields.number()] : [0, 1];
  return { id, state, layout, extentCount, volumeId, chunkSectors, columns };
}

function extentIn(fields: Fields, recordFlags: number): DiskExtent {
  const [flags, start, startInColumn] = [
    fields.skip().skip().fixed(4),
    fields.skip(8).fixed(8),
    fields.fixed(8),
  ];
  const [sectors, componentId, diskId] = [fields.number(), fields.number(), fields.number()];
  return {
    flags,
    start,
    startInColumn,
    sectors,
    componentId,
    diskId,
    column: recordFlags & 0x08 ? fields.number() : 0,
  };
}

/** By a record's type, which has its revision in the high four bits. */
const READERS: Record<number, (into: Database, fields: Fields, flags: number) => unknown> = {
  0x00: () => {},
  0x51: ({ volumes }, fields, flags) => volumes.push(volumeIn(fields, flags)),
  0x32: ({ components }, fields, flags) => components.push(componentIn(fields, flags)),
  0x33: ({ extents }, fields, flags) => extents.push(extentIn(fields, flags)),
  0x34: ({ disks }, fields) =>
    disks.push({ id: fields.number(), name: fields.text(), guid: fields.text().toLowerCase() }),
  0x44: ({ disks }, fields) =>
    disks.push({ id: fields.number(), name: fields.text(), guid: uuidText(fields.bytes(16)) }),
  // The group's own record repeats the header.
  0x35: () => {},
  0x45: () => {},
};

function recordsIn(bytes: Buffer, first: number, slotSize: number): Buffer[] {
  const slots = [];
  for (let at = first; at + slotSize <= bytes.length && hasMagic(bytes, 'VBLK', at); at += slotSize) {
    const slot = SLOT.read(bytes, at);
    if (slot.count > 0) slots.push({ ...slot, content: bytes.subarray(at + SLOT.size, at + slotSize) });
  }
  return [...groupBy(slots, ({ record }) => record).values()].map((own) => {
    own.sort((a, b) => a.index - b.index);
    if (own.some(({ index, count }, place) => index !== place || count !== own.length)) {
      throw damaged('a record of its database lacks a part');
    }
    return Buffer.concat(own.map(({ content }) => content));
  });
}

export function parseDatabase(bytes: Buffer): Database {
  const header = HEADER.read(bytes);
  if (!hasMagic(bytes, 'VMDB') || header.slotSize < SMALLEST_SLOT)
    throw damaged('its database has no header');
  if (header.status !== CONSISTENT) throw damaged('its database was left in the middle of a change');
  const { name, sequence } = header;
  const database: Database = {
    name: paddedText(name),
    sequence,
    volumes: [],
    components: [],
    extents: [],
    disks: [],
  };
  for (const record of recordsIn(bytes, header.firstSlot, header.slotSize)) {
    const { flags, type } = RECORD.read(record);
    if (!READERS[type])
      throw unsupported(`its database has a record of the unknown type 0x${type.toString(16)}`);
    READERS[type](database, new Fields(record), flags);
  }
  for (const kind of ['volumes', 'components', 'extents', 'disks'] as const) {
    if (database[kind].length !== header[kind])
      throw damaged(`its database has other ${kind} than its header counts`);
  }
  return database;
}
