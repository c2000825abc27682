// AFF version 3 in its three shapes: one file, a folder of them (AFD), or metadata beside raw files (AFM).
import { concat, readOnly } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { isPowerOfTwo, SECTOR } from '../../base/units.js';
import type { Image, Opener } from '../format.js';
import { noteDamage, noteIncomplete } from '../../wrappers/opener.js';
import { openParts } from '../../wrappers/split/parts.js';
import { Catalog, quadOf } from './catalog.js';
import { isInFolder, openFolder } from './folder.js';
import { MAX_PAGE_SIZE, MAX_PAGES } from './layout.js';
import { evidenceOf, factsOf } from './metadata.js';
import { measurePage, pagedDisk } from './pages.js';

interface Content {
  disk: Disk;
  /** What is wrong with it, for people. */
  faults: string[];
}

async function openRawFiles(opener: Opener, extension: string, size?: number): Promise<Content> {
  if (!/^\w{1,16}$/.test(extension)) throw damaged(`its raw files cannot end in ${printable(extension)}`);
  const name = `${opener.name.replace(/\.[^.]*$/, '')}.${extension}`;
  const { parts } = await openParts(opener, name, await opener.sibling(name));
  const disk = readOnly(concat(parts.map(({ file }) => file)));
  if (size && size !== disk.size) {
    const last = printable(parts.at(-1)!.name);
    throw damaged(`it records ${size} bytes, but the raw files up to ${last} hold ${disk.size}`);
  }
  return { disk, faults: [] };
}

async function openPages(opener: Opener, catalog: Catalog, pageSize = 0, size?: number): Promise<Content> {
  if (pageSize < 1 || pageSize > MAX_PAGE_SIZE) {
    throw damaged(
      catalog.breaks[0] ?? `its page size is ${pageSize ? `impossible (${pageSize})` : 'missing'}`,
    );
  }
  const faults = [];
  if (size === undefined) {
    // The size is written last. Without it, what is left would pass for a smaller disk.
    const cause =
      catalog.breaks[0] ?? (isInFolder(opener) && "the folder's last file is missing or unfinished");
    if (cause && opener.options.onCorrupt !== 'zero') {
      throw damaged(`${cause}, and the disk's size is lost; --on-corrupt zero shows what is left`);
    }
    const last = catalog.page(catalog.lastPage);
    size = last ? catalog.lastPage * pageSize + (await measurePage(last, pageSize)) : 0;
    faults.push('no size is recorded, so the disk ends with the last page and may be incomplete');
  }
  const pages = Math.ceil(size / pageSize);
  if (pages > MAX_PAGES) throw unsupported(`it has more than ${MAX_PAGES} pages`);
  if (catalog.pageCount < pages)
    faults.push(`${pages - catalog.pageCount} of its ${pages} pages are missing`);
  if (catalog.lastPage >= pages) faults.push(`page ${catalog.lastPage} lies past the recorded size`);
  return { disk: pagedDisk(opener, catalog, size, pageSize), faults };
}

export async function open(opener: Opener): Promise<Image> {
  const inFolder = isInFolder(opener);
  const catalog = new Catalog();
  for (const part of inFolder ? await openFolder(opener) : [opener]) await catalog.add(part);

  const { fields } = catalog;
  const size = quadOf(fields.get('imagesize'));
  const pageSize = (fields.get('pagesize') ?? fields.get('segsize'))?.argument;
  const sectorSize = fields.get('sectorsize')?.argument ?? 0;
  // A copy of an AFM into an AFF keeps this segment, and has pages.
  const extension = catalog.pageCount === 0 && fields.get('raw_image_file_extension')?.data.toString();
  const content = await (extension
    ? openRawFiles(opener, extension, size)
    : openPages(opener, catalog, pageSize, size));

  const faults = [...catalog.breaks, ...content.faults];
  for (const fault of catalog.breaks) noteDamage(opener, fault);
  for (const fault of content.faults) noteIncomplete(opener, fault, 'damage');
  return {
    disk: content.disk,
    variant: extension ? 'AFM' : inFolder ? 'AFD' : 'AFF',
    sectorSize: isPowerOfTwo(sectorSize, SECTOR) ? sectorSize : undefined,
    blockSize: extension ? undefined : pageSize,
    facts: [...factsOf(fields), ...faults.map((fault): [string, string] => ['Damage', fault])],
    evidence: evidenceOf(fields),
    qemuIncompatible: true,
  };
}
