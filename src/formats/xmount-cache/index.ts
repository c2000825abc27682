// Reading an xmount cache over the disk that it was made for.
import { MappedDisk, type Run } from '../../disk/block-map.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported, VdmountError } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import type { RecordOf } from '../../base/struct.js';
import { TableCache } from '../../disk/table-cache.js';
import { formatSize } from '../../base/units.js';
import { hasMagic } from '../../disk/sample.js';
import { ASSIGNED, BLOCK_SIZE, ENTRY, HEADER, HEADER_SIZE, SIGNATURE, VERSION } from './layout.js';

const PAGE_ENTRIES = 4096;

export type Header = RecordOf<typeof HEADER>;

export interface Cache {
  readonly label: string;
  readonly header: Header;
  readonly disk: Disk;
  /** Where a block lies in the file, or 0 if the base still has it. */
  placeOf(block: number): number | Promise<number>;
  /** Notes an entry that has just been written. */
  placed(block: number, at: number): Promise<void>;
  /** Throws unless every block lies within the file. */
  checkIndex(): Promise<void>;
}

export const entryOffset = (block: number): number => HEADER_SIZE + block * ENTRY.size;

async function readHeader(file: Disk, base: Disk): Promise<Header> {
  const bytes = await readBytes(file, 0, HEADER_SIZE, 'the header');
  if (!hasMagic(bytes, SIGNATURE)) throw damaged('this is no xmount cache');
  const version = bytes.readUInt32LE(HEADER.offsetOf('version'));
  if (version !== VERSION) throw unsupported(`this xmount cache has version ${version}, not ${VERSION}`);
  const header = HEADER.read(bytes);
  if (header.blockSize !== BLOCK_SIZE || header.indexAt !== HEADER_SIZE) {
    throw damaged('the header of this xmount cache is damaged');
  }
  if (header.blocks !== Math.ceil(base.size / BLOCK_SIZE)) {
    const sizes = `${formatSize(header.blocks * BLOCK_SIZE)}, and this input has ${formatSize(base.size)}`;
    throw new VdmountError('EINVAL', `this xmount cache was made for a disk of ${sizes}`);
  }
  if (entryOffset(header.blocks) > file.size) throw damaged('the index of this xmount cache is cut short');
  return header;
}

export async function openCache(file: Disk, base: Disk, label: string): Promise<Cache> {
  const header = await readHeader(file, base);
  const { blocks } = header;

  /** Each block's place, 0 for none, or NaN for an entry that makes no sense. */
  async function readPage(page: number): Promise<Float64Array> {
    const first = page * PAGE_ENTRIES;
    const places = new Float64Array(Math.min(PAGE_ENTRIES, blocks - first));
    const bytes = await readBytes(file, entryOffset(first), places.length * ENTRY.size, 'the index');
    return places.map((_, index) => {
      if (bytes.readUInt32LE(index * ENTRY.size) === 0) return 0;
      const entry = ENTRY.read(bytes, index * ENTRY.size);
      const at = Number(entry.at);
      return entry.assigned === ASSIGNED && at >= entryOffset(blocks) && at + BLOCK_SIZE <= file.size
        ? at
        : NaN;
    });
  }
  const pages = new TableCache(readPage);

  function checked(at: number, block: number): number {
    if (!Number.isNaN(at)) return at;
    throw damaged(`block ${block} is not where the index says; the cache may be truncated`, { image: label });
  }

  function locate(offset: number, length: number): Run | Promise<Run> {
    const block = Math.floor(offset / BLOCK_SIZE);
    const skip = offset - block * BLOCK_SIZE;
    return pages.with(Math.floor(block / PAGE_ENTRIES), (places) => {
      const index = block % PAGE_ENTRIES;
      const at = checked(places[index]!, block);
      if (at) return { kind: 'stored', file, at: at + skip, length: BLOCK_SIZE - skip };
      let count = 1;
      while (count * BLOCK_SIZE < skip + length && places[index + count] === 0) count++;
      return { kind: 'parent', length: count * BLOCK_SIZE - skip };
    });
  }

  return {
    label,
    header,
    disk: new MappedDisk({ label, size: base.size, parent: base, locate, close: () => pages.clear() }),
    placeOf: (block) =>
      pages.with(Math.floor(block / PAGE_ENTRIES), (places) => checked(places[block % PAGE_ENTRIES]!, block)),
    placed: (block, at) =>
      pages.patch(Math.floor(block / PAGE_ENTRIES), (places) => void (places[block % PAGE_ENTRIES] = at)),
    async checkIndex() {
      for (let first = 0; first < blocks; first += PAGE_ENTRIES) {
        (await readPage(first / PAGE_ENTRIES)).forEach((at, index) => checked(at, first + index));
      }
    },
  };
}
