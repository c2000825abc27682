import { MappedDisk, type Run } from '../../disk/block-map.js';
import { isZero } from '../../disk/buffers.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../base/error.js';
import type { Geometry } from '../../disk/geometry.js';
import { readBytes } from '../../disk/io.js';
import { salvageFor } from '../../disk/salvage.js';
import { SECTOR } from '../../base/units.js';
import type { Image, Opener } from '../format.js';
import { guidText } from '../../base/guid.js';
import { equalEntries, pagedTable } from '../../disk/paged-table.js';
import {
  ABSENT,
  BLOCK_SIZE,
  CHS,
  ENTRY_SIZE,
  HEADER,
  MAX_QEMU_BLOCKS,
  TYPE,
  ZEROED,
  type Header,
} from './layout.js';
import { openParent, recordedModification } from './parent.js';
import { probeVdi } from './probe.js';

async function readHeader(file: Disk): Promise<Header> {
  const head = await readBytes(file, 0, HEADER.size, 'the VDI header');
  if (!probeVdi({ head })) throw damaged('this is not a VDI image');
  const version = head.readUInt16LE(HEADER.offsetOf('majorVersion'));
  if (version !== 1) throw unsupported(`VDI version ${version} is not supported, only version 1`);
  const header = HEADER.read(head);
  const { size, blocks, blockSize, mapOffset, dataOffset } = header;
  if (blockSize === 0 || blockSize % SECTOR !== 0) throw damaged(`the block size ${blockSize} is not valid`);
  if (blocks * blockSize < size) throw damaged('the block map is too short for the size of the disk');
  if (mapOffset < HEADER.offsetOf('biosGeometry') || dataOffset < mapOffset + blocks * ENTRY_SIZE) {
    throw damaged('the header, the block map and the data overlap');
  }
  return header;
}

function qemuReads(header: Header): boolean {
  return (
    header.minorVersion === 1 &&
    header.sectorSize === SECTOR &&
    header.blockSize === BLOCK_SIZE &&
    header.blockPrefix === 0 &&
    header.blocks <= MAX_QEMU_BLOCKS &&
    [header.size, header.mapOffset, header.dataOffset].every((value) => value % SECTOR === 0) &&
    [header.parentUuid, header.parentModificationUuid].every((bytes) => isZero(bytes))
  );
}

/** An older, shorter header ends before the BIOS's geometry. */
function geometryOf({ headerSize, geometry, biosGeometry }: Header): Geometry {
  const long = HEADER.offsetOf('headerSize') + headerSize >= HEADER.size;
  return { physical: CHS.read(geometry), bios: long ? CHS.read(biosGeometry) : undefined };
}

export async function open(opener: Opener): Promise<Image> {
  const { file, label } = opener;
  const header = await readHeader(file);
  const { size, blockSize, blockPrefix, dataOffset } = header;
  const variant = Object.entries(TYPE).find(([, type]) => type === header.type)?.[0];
  if (!variant) throw unsupported(`VDI type ${header.type} is not known`);
  const map = pagedTable(file, header.mapOffset, header.blocks * ENTRY_SIZE, 'the block map');
  const hasParent = header.type === TYPE.differencing || header.type === TYPE.undo;
  const parent = hasParent ? await openParent(opener, header) : undefined;

  function locate(offset: number, length: number): Run | Promise<Run> {
    const skip = offset % blockSize;
    return map.with(Math.floor(offset / blockSize) * ENTRY_SIZE, (page, place): Run => {
      const entry = page.readUInt32LE(place);
      if (entry === ABSENT || entry === ZEROED) {
        const blocks = equalEntries(page, place, ENTRY_SIZE, Math.ceil((skip + length) / blockSize));
        return { kind: entry === ABSENT ? 'parent' : 'zero', length: blocks * blockSize - skip };
      }
      const at = dataOffset + entry * (blockPrefix + blockSize) + blockPrefix + skip;
      return { kind: 'stored', length: blockSize - skip, file, at };
    });
  }

  const ids = { uuid: guidText(header.uuid), modificationUuid: guidText(header.modificationUuid) };
  const facts: Image['facts'] = [
    ['UUID', ids.uuid],
    ['Modification UUID', ids.modificationUuid],
    ['Parent UUID', parent ? guidText(header.parentUuid) : ''],
    ['Comment', header.comment.toString().split('\0')[0]!],
  ];
  return {
    disk: new MappedDisk({
      label,
      size,
      parent: parent?.disk,
      salvage: salvageFor(opener),
      locate,
      close: map.clear,
    }),
    parent,
    variant,
    blockSize,
    sectorSize: SECTOR,
    geometry: geometryOf(header),
    ids,
    parentModificationUuid: parent && recordedModification(header),
    facts: facts.filter(([, value]) => value),
    backing: parent && { name: `{${guidText(header.parentUuid)}}`, format: 'vdi' },
    qemuIncompatible: hasParent || !qemuReads(header),
  };
}
