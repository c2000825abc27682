// A new VHDX: headers, an empty log, the metadata and the block table, each on whole MiB, then the blocks.
import { randomUUID } from 'node:crypto';
import { misuse, VdmountError } from '../../base/error.js';
import { guidBytes } from '../../base/guid.js';
import { alignUp, formatSize, KiB, MiB, SECTOR, TiB } from '../../base/units.js';
import { sizeFrom } from '../../options/values.js';
import { ANY, checkOptions, oneOf, SWITCH } from '../writer-options.js';
import type { Footprint, ImageWriter, WriterRequest, WriterSettings } from '../writer.js';
import * as layout from './layout.js';
import { isBlockSize } from './metadata.js';

const { ALIGNMENT, ENTRY_SIZE, ITEM_FLAG } = layout;
const LARGE_SECTOR = 4 * KiB;
const LOG_AT = ALIGNMENT;
const METADATA_AT = 2 * ALIGNMENT;
const TABLE_AT = 3 * ALIGNMENT;
/** Zeros within a block are left as holes of this size. */
const PIECE = 64 * KiB;

const OPTIONS = {
  subformat: oneOf('dynamic', 'fixed'),
  block_size: ANY,
  logical_sector_size: oneOf('512', '4096', '4k', '4K'),
  // qemu-img's, which change nothing that a guest sees.
  log_size: ANY,
  block_state_zero: SWITCH,
};

interface Plan {
  size: number;
  sectorSize: number;
  blockSize: number;
  blocks: number;
  /** After this many blocks, the table has an entry for a sector bitmap. */
  perChunk: number;
  blocksAt: number;
  fixed: boolean;
}

export function statedSectorSize({ sectorSize, options }: WriterSettings): number {
  checkOptions('vhdx', OPTIONS, options);
  if (options.logical_sector_size) return sizeFrom(options.logical_sector_size);
  return sectorSize === LARGE_SECTOR ? LARGE_SECTOR : SECTOR;
}

function planFor(settings: WriterSettings): Plan {
  const { block_size: asked, subformat } = settings.options;
  const sectorSize = statedSectorSize(settings);
  const size = alignUp(settings.size, sectorSize);
  if (size === 0) throw new VdmountError('EINVAL', 'a VHDX cannot be empty');
  if (size > layout.MAX_SIZE)
    throw new VdmountError('EFBIG', `a VHDX holds ${formatSize(layout.MAX_SIZE)} at most`);
  // Small blocks waste less, but readers keep the whole table in memory.
  const usual = size > 2 * TiB ? 32 * MiB : 2 * MiB;
  const blockSize = asked === undefined ? usual : sizeFrom(asked);
  if (!isBlockSize(blockSize)) throw misuse('block_size must be a power of two from 1M to 256M');
  const blocks = Math.ceil(size / blockSize);
  const perChunk = (layout.BITMAP_SIZE * 8 * sectorSize) / blockSize;
  const entries = Math.ceil(blocks / perChunk) * (perChunk + 1);
  const blocksAt = TABLE_AT + alignUp(entries * ENTRY_SIZE, ALIGNMENT);
  return { size, sectorSize, blockSize, blocks, perChunk, blocksAt, fixed: subformat === 'fixed' };
}

export function footprintOf(settings: WriterSettings): Footprint {
  const { blockSize, blocks, blocksAt, fixed } = planFor(settings);
  return { blockSize, lengthWith: (stored) => blocksAt + (fixed ? blocks : stored) * blockSize };
}

function metadataOf({ size, sectorSize, blockSize, fixed }: Plan, uuid: string): Buffer {
  const { ITEM, ITEMS, METADATA_TABLE, SECTOR_SIZE, TABLE_SIZE } = layout;
  const flags = fixed ? layout.FILE_FLAG.fixed : 0;
  const items: [keyof typeof ITEMS, Buffer][] = [
    ['file parameters', layout.FILE_PARAMETERS.write(Buffer.alloc(8), { blockSize, flags })],
    ['disk size', layout.DISK_SIZE.write(Buffer.alloc(8), { size })],
    ['disk ID', guidBytes(uuid)],
    ['logical sector size', SECTOR_SIZE.write(Buffer.alloc(4), { size: sectorSize })],
    ['physical sector size', SECTOR_SIZE.write(Buffer.alloc(4), { size: sectorSize })],
  ];
  const table = METADATA_TABLE.write(Buffer.concat([Buffer.from('metadata')], TABLE_SIZE), {
    count: items.length,
  });
  let offset = TABLE_SIZE;
  for (const [index, [name, { length }]] of items.entries()) {
    const flags = ITEM_FLAG.required | (name === 'file parameters' ? 0 : ITEM_FLAG.ofDisk);
    ITEM.write(
      table,
      { guid: guidBytes(ITEMS[name]), offset, length, flags },
      METADATA_TABLE.size + index * ITEM.size,
    );
    offset += length;
  }
  return Buffer.concat([table, ...items.map(([, bytes]) => bytes)]);
}

/** The identifier, and both copies of the header and of the region table. */
function startOf({ blocksAt }: Plan): Buffer {
  const { HEADER, REGION, REGION_TABLE, REGIONS } = layout;
  const start = Buffer.concat([Buffer.from('vhdxfile')], layout.REGION_TABLE_OFFSETS[1]! + layout.TABLE_SIZE);
  layout.IDENTIFIER.write(start, { creator: Buffer.from('vdmount', 'utf16le') });
  const guids = { fileWriteGuid: guidBytes(randomUUID()), dataWriteGuid: guidBytes(randomUUID()) };
  for (const [index, at] of layout.HEADER_OFFSETS.entries()) {
    const header = start.subarray(at, at + layout.HEADER_SIZE);
    HEADER.write(header, {
      ...guids,
      sequence: BigInt(index + 1),
      version: 1,
      logOffset: LOG_AT,
      logLength: ALIGNMENT,
    });
    layout.seal(header, 'head');
  }
  const regions = [
    { guid: guidBytes(REGIONS.blocks), offset: TABLE_AT, length: blocksAt - TABLE_AT },
    { guid: guidBytes(REGIONS.metadata), offset: METADATA_AT, length: ALIGNMENT },
  ];
  for (const at of layout.REGION_TABLE_OFFSETS) {
    const table = REGION_TABLE.write(start.subarray(at, at + layout.TABLE_SIZE), { count: regions.length });
    for (const [index, region] of regions.entries())
      REGION.write(
        table,
        { ...region, flags: layout.REGION_REQUIRED },
        REGION_TABLE.size + index * REGION.size,
      );
    layout.seal(table, 'regi');
  }
  return start;
}

export async function createWriter(request: WriterRequest): Promise<ImageWriter> {
  const { file, uuid = randomUUID() } = request;
  const plan = planFor(request);
  const { blockSize, blocks, perChunk, blocksAt, fixed } = plan;
  let end = blocksAt;
  let lastPlaced = -1;

  /** Gives blocks of one chunk the next places in the file. */
  async function place(first: number, count: number): Promise<void> {
    const entries = Buffer.alloc(count * ENTRY_SIZE);
    for (let at = 0; at < entries.length; at += ENTRY_SIZE, end += blockSize)
      entries.writeBigUInt64LE(BigInt(end + layout.STATE.present), at);
    await file.write(entries, TABLE_AT + (first + Math.floor(first / perChunk)) * ENTRY_SIZE);
    lastPlaced = first + count - 1;
  }
  for (let first = 0; fixed && first < blocks; first += perChunk)
    await place(first, Math.min(perChunk, blocks - first));

  return {
    blockSize: PIECE,
    async put(data, offset) {
      for (let done = 0; done < data.length;) {
        const [block, skip] = [Math.floor((offset + done) / blockSize), (offset + done) % blockSize];
        if (block > lastPlaced) await place(block, 1);
        const at = fixed ? blocksAt + block * blockSize : end - blockSize;
        await file.write(data.subarray(done, (done += blockSize - skip)), at + skip);
      }
    },
    async finish() {
      await file.resize(end);
      await file.write(metadataOf(plan, uuid), METADATA_AT);
      await file.write(startOf(plan), 0);
    },
  };
}
