// A fixed VDI: a header, a map in which block n is stored at place n, then the disk in whole blocks.
//
// With discard on, VirtualBox frees a block by copying the last block over it, pointing the last map
// entry there, lowering the header's count of blocks and truncating. The map here cannot change, and
// VirtualBox's own copy of it has, so whatever it wrote from then on could land in the wrong block.
import { createHash } from 'node:crypto';
import { withBuffer } from '../disk/buffers.js';
import { allData, isWritable, type Disk } from '../disk/disk.js';
import { VdmountError } from '../disk/error.js';
import { readPadded } from '../disk/io.js';
import { guidText } from '../formats/guid.js';
import { BLOCK_SIZE, ENTRY_SIZE, HEADER, newHeader, planFor, TYPE } from '../formats/vdi/layout.js';
import { framed, padding, type Part } from './frame.js';
import { editableRecord, type EditableField } from './record.js';
import type { ViewContext, ViewFiles } from './view.js';

const at = HEADER.offsetOf;

const EDITABLE: EditableField[] = [
  { start: at('banner'), end: at('signature'), own: true },
  { start: at('flags'), end: at('mapOffset') },
  { start: at('geometry'), end: at('sectorSize'), lasts: 'size' },
  { start: at('uuid'), end: at('modificationUuid'), lasts: 'uuid', own: true },
  { start: at('modificationUuid'), end: at('parentUuid'), lasts: 'uuid' },
  { start: at('parentUuid'), end: at('biosGeometry'), lasts: 'uuid' },
  { start: at('biosGeometry'), end: at('biosSectorSize'), lasts: 'size' },
];

const DISCARD_REFUSED =
  'the VDI block map cannot change, so this file takes no more writes until it is mounted again: ' +
  'turn discard off for this disk (VBoxManage storageattach --discard off), or use --out vhd';

function fillMap(into: Buffer, offset: number): Buffer {
  const byteAt = (place: number): number => Math.floor(place / ENTRY_SIZE) >>> (8 * (place % ENTRY_SIZE));
  const words = new DataView(into.buffer, into.byteOffset, into.length);
  let done = 0;
  for (; done < into.length && (offset + done) % ENTRY_SIZE !== 0; done++) into[done] = byteAt(offset + done);
  for (let block = (offset + done) / ENTRY_SIZE; done + ENTRY_SIZE <= into.length; done += ENTRY_SIZE) {
    words.setUint32(done, block++, true);
  }
  for (; done < into.length; done++) into[done] = byteAt(offset + done);
  return into;
}

/**
 * The copy that starts a discard looks like any guest write, and has landed by the time that the map
 * write gives it away. VirtualBox also frees blocks that merely hold zeros, on which the guest may
 * rely, so the copy must not stay.
 */
async function undoCopy(disk: Disk, freed: number, last: number): Promise<void> {
  if (!isWritable(disk) || freed >= last) return;
  const [copy, original] = [Buffer.alloc(BLOCK_SIZE), Buffer.alloc(BLOCK_SIZE)];
  await disk.read(copy, freed * BLOCK_SIZE);
  await readPadded(disk, original, last * BLOCK_SIZE);
  if (copy.equals(original)) await disk.zero(freed * BLOCK_SIZE, BLOCK_SIZE);
}

export function vdiView(context: ViewContext): ViewFiles {
  const { disk, name, uuid, log } = context;
  const plan = planFor(disk.size);
  const { blocks, mapOffset, dataOffset } = plan;
  const mapSize = blocks * ENTRY_SIZE;

  let refusal: VdmountError | undefined;
  function refuseDiscard(): VdmountError {
    if (!refusal) log.error({}, DISCARD_REFUSED);
    return (refusal ??= new VdmountError('EIO', DISCARD_REFUSED));
  }

  const modificationUuid = guidText(createHash('sha256').update(uuid).digest().subarray(0, 16));
  const header = editableRecord(context, {
    key: 'vdi',
    what: 'VDI header',
    computed: newHeader(plan, { type: TYPE.fixed, storedBlocks: blocks, uuid, modificationUuid }),
    editable: EDITABLE,
    inspect(bytes) {
      // Freeing the last block needs no copy, and starts with the header.
      if (bytes.readUInt32LE(at('storedBlocks')) === blocks - 1) throw refuseDiscard();
    },
  });

  const map: Part = {
    bytes: {
      size: mapSize,
      read: async (into, offset) => void fillMap(into, offset),
      extents: allData,
      close: async () => {},
    },
    async check(data, offset) {
      if (await withBuffer(data.length, async (expected) => fillMap(expected, offset).equals(data))) return;
      const error = refuseDiscard();
      const lastEntryAlone = offset === mapSize - ENTRY_SIZE && data.length === ENTRY_SIZE;
      if (lastEntryAlone) await undoCopy(disk, data.readUInt32LE(), blocks - 1);
      throw error;
    },
  };

  const file = framed(disk, {
    before: [header, map, padding(dataOffset - mapOffset - mapSize)],
    after: [padding(blocks * BLOCK_SIZE - disk.size)],
    guard() {
      if (refusal) throw refusal;
    },
  });
  return { entries: [{ name, disk: file }], data: { of: name, offset: dataOffset } };
}
