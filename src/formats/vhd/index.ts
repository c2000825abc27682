import { MappedDisk, type BlockMap, type LostRun, type Run } from '../../disk/block-map.js';
import { readOnly, slice } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { salvageFor } from '../../disk/salvage.js';
import { TableCache } from '../../disk/table-cache.js';
import { MiB, SECTOR } from '../../base/units.js';
import type { Image, Opener } from '../format.js';
import { noteDamage } from '../../wrappers/opener.js';
import { hasMagic } from '../../disk/sample.js';
import { guidText } from '../../base/guid.js';
import { equalBits, equalEntries, pagedTable } from '../../disk/paged-table.js';
import { readFooter } from './footer.js';
import {
  ABSENT,
  bitmapSize,
  ENTRY_SIZE,
  EPOCH_MS,
  HEADER,
  HEADER_MAGIC,
  isSealed,
  TYPE,
  type Footer,
  type Header,
} from './layout.js';
import { openParent } from './parent.js';

const MAX_BLOCK_SIZE = 256 * MiB;

async function readHeader(opener: Opener, footer: Footer, size: number): Promise<Header> {
  const bytes = await readBytes(opener.file, Number(footer.headerOffset), HEADER.size, 'the VHD header');
  if (!hasMagic(bytes, HEADER_MAGIC)) throw damaged('the VHD header is not where the footer says');
  if (!isSealed(HEADER, bytes))
    noteDamage(opener, "the VHD header's checksum is wrong; reading it all the same");
  const header = HEADER.read(bytes);
  const { blocks, blockSize } = header;
  if (blockSize < SECTOR || blockSize > MAX_BLOCK_SIZE || (blockSize & (blockSize - 1)) !== 0) {
    throw damaged(`the block size ${blockSize} is not valid`);
  }
  if (blocks * blockSize < size) throw damaged('the block table is too short for the size of the disk');
  return header;
}

/** Bitmaps count in dynamic images too: Xen leaves stale bytes in the sectors that they do not mark. */
function blocksOf(file: Disk, header: Header, size: number): Pick<BlockMap, 'locate' | 'close'> {
  const { blockSize, tableOffset } = header;
  const tableSize = Math.ceil(size / blockSize) * ENTRY_SIZE;
  const table = pagedTable(file, tableOffset, tableSize, 'the block table');
  const bitmapBytes = bitmapSize(blockSize);
  const bitmaps = new TableCache((sector) => readBytes(file, sector * SECTOR, bitmapBytes, 'a block'));

  function faultAt(start: number): string | undefined {
    if (start + bitmapBytes > file.size)
      return 'a block lies past the end of the file, which may be truncated';
    const onTable = start < tableOffset + tableSize && start + bitmapBytes + blockSize > tableOffset;
    return start === 0 || onTable ? "a block overlaps the image's own structures" : undefined;
  }

  function locate(offset: number, length: number): ReturnType<BlockMap['locate']> {
    const skip = offset % blockSize;
    return table.with<Run | LostRun>(Math.floor(offset / blockSize) * ENTRY_SIZE, (page, place) => {
      const entry = page.readUInt32BE(place);
      if (entry === ABSENT) {
        const blocks = equalEntries(page, place, ENTRY_SIZE, Math.ceil((skip + length) / blockSize));
        return { kind: 'parent', length: blocks * blockSize - skip };
      }
      const reason = faultAt(entry * SECTOR);
      if (reason) return { kind: 'lost', length: blockSize - skip, reason };
      return bitmaps.with(entry, (bitmap): Run => {
        const first = Math.floor(skip / SECTOR);
        const wanted = Math.ceil(Math.min(blockSize, skip + length) / SECTOR) - first;
        const { set, count } = equalBits(bitmap, first, wanted, 'high bit first');
        const run = (first + count) * SECTOR - skip;
        if (!set) return { kind: 'parent', length: run };
        return { kind: 'stored', length: run, file, at: entry * SECTOR + bitmapBytes + skip };
      });
    });
  }

  return { locate, close: () => [table, bitmaps].forEach((cache) => cache.clear()) };
}

function factsOf(footer: Footer, size: number): Image['facts'] {
  const creator = footer.creator.toString('latin1').replace(/[\0 ]+$/, '');
  const facts: Image['facts'] = [
    ['UUID', guidText(footer.uuid)],
    ['Creator', `${creator} ${footer.creatorVersion >>> 16}.${footer.creatorVersion & 0xffff}`],
    ['Created', footer.created ? new Date(EPOCH_MS + footer.created * 1000).toISOString() : ''],
    ['Geometry', `${footer.cylinders}/${footer.heads}/${footer.sectors}`],
    ['Recorded size', Number(footer.size) === size ? '' : `${footer.size} bytes`],
    ['Saved state', footer.savedState ? 'yes' : ''],
  ];
  return facts.filter(([, value]) => value);
}

export async function open(opener: Opener): Promise<Image> {
  const { file, label } = opener;
  const { footer, size, qemuAgrees } = await readFooter(opener);
  const variant = Object.entries(TYPE).find(([, type]) => type === footer.type)?.[0];
  if (!variant) throw unsupported(`VHD type ${footer.type} is not known`);
  const { cylinders, heads, sectors } = footer;
  const common = {
    variant,
    sectorSize: SECTOR,
    geometry: { physical: { cylinders, heads, sectors } },
    ids: { uuid: guidText(footer.uuid) },
    facts: factsOf(footer, size),
    qemuIncompatible: !qemuAgrees || footer.type === TYPE.differencing,
  };
  if (footer.type === TYPE.fixed) return { ...common, disk: slice(readOnly(file), 0, size) };

  const header = await readHeader(opener, footer, size);
  const blocks = blocksOf(file, header, size);
  const { parent, backing } = footer.type === TYPE.differencing ? await openParent(opener, header) : {};
  const disk = new MappedDisk({ label, size, parent: parent?.disk, salvage: salvageFor(opener), ...blocks });
  return { ...common, disk, parent, backing, blockSize: header.blockSize };
}
