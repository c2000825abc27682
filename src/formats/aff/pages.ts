// The disk that an image's pages make.
import { inflateSync } from 'node:zlib';
import { MappedDisk, type LostRun, type Run } from '../../disk/block-map.js';
import { zlib } from '../../codecs/block.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, explain } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { salvageFor } from '../../disk/salvage.js';
import { KiB } from '../../base/units.js';
import type { Opener } from '../format.js';
import { maybePadded } from '../last-block.js';
import type { Catalog, Page } from './catalog.js';
import { LZMA_HEADER, METHOD } from './layout.js';
import { lzma } from './lzma.js';

const CODECS = new Map([
  [METHOD.zlib, zlib],
  [METHOD.lzma, lzma],
]);

/** Above what either method makes of incompressible data. */
const mostStored = (pageSize: number): number => pageSize + Math.ceil(pageSize / 16) + KiB;

/** How much of the disk a page holds. */
export async function measurePage({ file, at, length, method }: Page, pageSize: number): Promise<number> {
  if (!CODECS.has(method)) return Math.min(length, pageSize);
  const stored = await readBytes(file, at, Math.min(length, mostStored(pageSize)), 'the last page');
  try {
    if (method === METHOD.lzma) return Math.min(Number(LZMA_HEADER.read(stored).size), pageSize);
    return inflateSync(stored, { maxOutputLength: pageSize }).length;
  } catch (error) {
    throw damaged(`it records no size, and its last page is damaged: ${explain(error).reason}`);
  }
}

/** As in AFFLIB, a page that is absent was not acquired or has been lost. It does not mean zeros. */
export function pagedDisk(opener: Opener, catalog: Catalog, size: number, pageSize: number): Disk {
  function locate(offset: number): Run | LostRun {
    const number = Math.floor(offset / pageSize);
    const skip = offset - number * pageSize;
    const wanted = Math.min(pageSize, size - number * pageSize);
    const lost = (why: string): LostRun => ({
      kind: 'lost',
      length: wanted - skip,
      reason: `page ${number} ${why}`,
    });
    const page = catalog.page(number);
    if (!page) return lost('is missing');
    const { file, at, method } = page;

    if (method === METHOD.none || method === METHOD.zero) {
      const length = Math.min(page.length, wanted) - skip;
      if (length <= 0) return lost(`holds only ${page.length} of its ${wanted} bytes`);
      return method === METHOD.zero
        ? { kind: 'zero', length }
        : { kind: 'stored', length, file, at: at + skip };
    }
    const exact = CODECS.get(method);
    if (!exact) return lost(`is compressed by an unknown method (0x${method.toString(16)})`);
    if (page.length > mostStored(pageSize)) return lost(`is impossibly large (${page.length} bytes)`);
    const codec = wanted < pageSize ? maybePadded(exact, pageSize) : exact;
    const block = { file, at, storedLength: page.length, size: wanted, codec };
    return { kind: 'packed', length: wanted - skip, skip, block };
  }
  return new MappedDisk({ label: opener.label, size, locate, salvage: salvageFor(opener) });
}
