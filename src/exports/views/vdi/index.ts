// A fixed VDI: a header, the block map, then the disk in whole blocks. Each mount starts with block n in
// slot n. A hypervisor may then move and free blocks, as VirtualBox does to discard and to compact.
import { isZero } from '../../../disk/buffers.js';
import { concat, inMemory, slice } from '../../../disk/compose.js';
import {
  allData,
  foundLike,
  isWritable,
  type Disk,
  type ResizableDisk,
  type WritableDisk,
} from '../../../disk/disk.js';
import { VdmountError } from '../../../base/error.js';
import {
  BLOCK_SIZE,
  ENTRY_SIZE,
  HEADER,
  newHeader,
  planFor,
  TYPE,
  type Plan,
} from '../../../formats/vdi/layout.js';
import { uuidFrom } from '../../../open/uuid.js';
import { framed, padding, type Part } from '../frame.js';
import { editableRecord, type EditableField } from '../record.js';
import type { ViewContext, ViewFiles } from '../view.js';
import { BlockMap } from './block-map.js';
import { fillersFor } from './fillers.js';
import { Slots } from './slots.js';

const at = HEADER.offsetOf;

const EDITABLE: EditableField[] = [
  { start: at('banner'), end: at('signature'), own: true },
  { start: at('flags'), end: at('mapOffset') },
  { start: at('geometry'), end: at('sectorSize'), lasts: 'geometry' },
  { start: at('storedBlocks'), end: at('uuid'), lasts: 'mount', own: true },
  { start: at('uuid'), end: at('modificationUuid'), lasts: 'uuid', own: true },
  { start: at('modificationUuid'), end: at('parentUuid'), lasts: 'uuid', ofContent: true },
  { start: at('parentUuid'), end: at('biosGeometry'), lasts: 'uuid' },
  { start: at('biosGeometry'), end: at('biosSectorSize'), lasts: 'geometry' },
];

/** A hypervisor that is killed can leak a slot, so the file may need more of them than the disk has blocks. */
const SPARE_SLOTS = 1024;

/** What comes before the data. */
function container(context: ViewContext, plan: Plan, map: BlockMap, slots?: Slots): Part[] {
  const { uuid, version, geometry } = context;
  const modificationUuid = uuidFrom(uuid, version);
  const header = editableRecord(context, {
    key: 'vdi',
    what: 'VDI header',
    computed: newHeader(
      plan,
      { type: TYPE.fixed, storedBlocks: plan.blocks, uuid, modificationUuid },
      geometry,
    ),
    editable: EDITABLE,
  });
  const bytes: Disk = {
    size: plan.blocks * ENTRY_SIZE,
    async read(into, offset) {
      map.entriesAround(offset, into.length).bytes.copy(into, 0, offset % ENTRY_SIZE);
    },
    extents: allData,
    close: async () => {},
  };
  return [
    header,
    { bytes, apply: slots?.writeMap.bind(slots) },
    padding(plan.dataOffset - plan.mapOffset - bytes.size),
  ];
}

function writableView(context: ViewContext, disk: WritableDisk, bare: Plan): ViewFiles {
  const { name, log, remote } = context;
  const map = new BlockMap(bare.blocks, remote ? fillersFor(bare) : 0);
  const plan = planFor(disk.size, map.fillers);
  const { dataOffset } = plan;
  // The rest of the last block. Another block may be copied over it, so it takes any bytes while mounted.
  const tail = Buffer.alloc(map.blocks * BLOCK_SIZE - disk.size);
  const slots = new Slots(tail.length > 0 ? concat([disk, inMemory(tail)]) : disk, map, context.quota);
  const largest = (plan.blocks + SPARE_SLOTS) * BLOCK_SIZE;
  const area: WritableDisk = {
    size: largest,
    read: (into, offset) => slots.read(into, offset),
    extents: (offset, length) => slots.extents(offset, length),
    // Few blocks ever leave their slots, and a wrong hint costs only a fetch.
    willRead: slice(disk, 0, disk.size).willRead,
    // The copy of a filler, or of another empty block, should take no space in the overlay, even for a moment.
    write: (data, offset) =>
      (map.fillers > 0 || !map.untouched) && isZero(data)
        ? slots.zero(offset, data.length)
        : slots.write(data, offset),
    zero: (offset, length) => slots.zero(offset, length),
    flush: () => slots.flush(),
    close: () => slots.close(),
  };
  const whole = framed(foundLike(area, slots), {
    before: container(context, plan, map, slots),
    after: [],
  }) as WritableDisk;

  // The guest sees the start of the tail if the disk ends within a sector, and the overlay cannot keep it.
  const sectorPadding = padding(plan.size - disk.size);
  const paddingAt = dataOffset + disk.size;
  let warned = false;

  const file: ResizableDisk = {
    ...whole,
    get size() {
      return dataOffset + slots.size;
    },
    async write(data, offset) {
      // Once blocks have moved, a write there may be a copy, which must not fail.
      if (plan.size > disk.size && map.untouched) {
        const [from, to] = [paddingAt - offset, dataOffset + plan.size - offset];
        sectorPadding.check!(data.subarray(Math.max(0, from), Math.max(0, to)), 0);
      }
      await whole.write(data, offset);
    },
    async resize(size) {
      if (size < dataOffset)
        throw new VdmountError('EPERM', "refused to cut off the VDI's header or block map");
      if (size > whole.size) throw new VdmountError('ENOSPC', 'this file cannot grow any further');
      await slots.resize(size - dataOffset);
    },
    async flush() {
      await slots.flush();
      if (warned || isZero(tail, 0, plan.size - disk.size)) return;
      warned = true;
      log.warn(
        {},
        'what was written to the padding of the last sector lies outside the disk, and ends with this mount',
      );
    },
    close: () => slots.close(),
  };
  const guest: WritableDisk = {
    size: disk.size,
    read: (into, offset) => disk.read(into, offset),
    extents: (offset, length) => disk.extents(offset, length),
    willRead: disk.willRead?.bind(disk),
    write: (data, offset) => slots.changeBlocks(offset, data.length, data),
    zero: (offset, length) => slots.changeBlocks(offset, length),
    flush: () => slots.flush(),
    close: async () => {},
  };
  const data = { of: name, offset: dataOffset, rearranged: () => !map.untouched };
  return { entries: [{ name, disk: foundLike(file, whole) }], data, guest: foundLike(guest, disk) };
}

export function vdiView(context: ViewContext): ViewFiles {
  const { disk, name } = context;
  const plan = planFor(disk.size);
  if (isWritable(disk)) return writableView(context, disk, plan);
  const file = framed(disk, {
    before: container(context, plan, new BlockMap(plan.blocks)),
    after: [padding(plan.blocks * BLOCK_SIZE - disk.size)],
  });
  return { entries: [{ name, disk: file }], data: { of: name, offset: plan.dataOffset } };
}
