// Targets that read images. Each gets the mutated files, and throws a plain error or a fault.
import { posix } from 'node:path';
import { zeros } from '../../../dist/disk/compose.js';
import { VdmountError } from '../../../dist/base/error.js';
import { printable } from '../../../dist/base/text.js';
import { formatNamed } from '../../../dist/formats/table.js';
import { describeHeld, readContents } from '../../../dist/volumes/partitions/contents.js';
import { openUnallocated } from '../../../dist/volumes/unallocated/index.js';
import { detailsOf } from '../../../dist/commands/inspect/info/details.js';
import { readHeader } from '../../../dist/sources/qemu/header.js';
import { withoutTable, withTable } from '../../../dist/open/added-mbr.js';
import { peel } from '../../../dist/open/wrappers.js';
import { openXmountCache } from '../../../dist/open/overlay/xmount-cache.js';
import { attempt, checkText, fault, FuzzDisk, log, run, WritableFuzzDisk } from './disk.js';

export const WINDOWS = 8;
const WINDOW = 6000;
const MOST_DEPTH = 3;
const ZEROS = Buffer.alloc(WINDOW);

/** Guest data is read into this, which tells it from what a parser looks at. */
export const guest = Buffer.allocUnsafeSlow(2 * WINDOW);

const missing = (name) => new VdmountError('ENOENT', `${printable(name)} is missing`);

export function openerFor(input, name, depth = 0) {
  const { files, options } = input;
  const find = (path) => [posix.normalize(path)].find((found) => Object.hasOwn(files, found));
  const sibling = async (path) => {
    if (!find(path)) throw missing(path);
    return new FuzzDisk(find(path), files[find(path)]);
  };
  return {
    ...{ file: new FuzzDisk(name, files[name]), name, label: (input.seed.folder ?? '') + name, log, sibling },
    options: depth === 0 ? options : { onCorrupt: options.onCorrupt },
    list: async (folder = '.') => (folder === '.' ? Object.keys(files) : undefined),
    glance: (path, look) => sibling(path).then(look, () => undefined),
    peek: async (path, length, side) =>
      files[find(path)]?.subarray(...(side === 'end' ? [-length] : [0, length])),
    async parent({ names, search, format, mismatch, described }) {
      checkText(described ?? '');
      const found = names.map(find).find(Boolean) ?? (search && find(await search()));
      if (!found || depth === MOST_DEPTH) throw missing('its parent');
      const parent = await openLayer(input, found, format, depth + 1);
      const why = mismatch?.(parent);
      if (why) throw new VdmountError('EINVAL', why);
      return parent;
    },
  };
}

async function openLayer(input, name, format, depth) {
  const outer = openerFor(input, name, depth);
  const session = {
    options: {},
    log,
    signal: new AbortController().signal,
    defer: (close) => void input.opened.push({ close }),
    own: (disk) => (input.opened.push(disk), disk),
  };
  const start = { around: outer, wrappers: [], facts: [], shownName: name };
  const { found, format: inner } = await peel(session, start, { format, options: outer.options });
  const entry = formatNamed(inner);
  if (!entry) throw new VdmountError('ENOTSUP', 'a format for the bridge');
  const opener = { ...outer, ...found.around };
  const image = await (entry.loaded ??= await entry.load()).open(opener);
  input.opened.push(image.disk);
  return { ...image, format: [...found.wrappers, inner].join('+'), name, label: name, file: opener.file };
}

function readAt(disk, offset, half, poison) {
  const into = guest.subarray(half * WINDOW, half * WINDOW + Math.min(WINDOW, disk.size - offset));
  return attempt(disk.read(into.fill(poison), offset).then(() => into));
}

/** Extents must cover the range, and whatever they call empty must read as zeros. */
async function checkExtents(disk, offset) {
  let [end, steps] = [offset, 0];
  for await (const { offset: start, length, kind } of disk.extents(offset, disk.size - offset)) {
    if (start !== end || !(length > 0) || (end += length) > disk.size)
      fault('extents overlap or leave a gap');
    const read = kind !== 'data' && steps === 0 && (await readAt(disk, start, 0, 0xa5));
    if (read && read.subarray(0, length).compare(ZEROS, 0, Math.min(length, read.length)) !== 0) {
      fault(`a ${kind} extent holds data`);
    }
    if (++steps === 8) return;
  }
  if (end !== disk.size) fault('extents end too soon');
}

/** Reads some of the seed's windows, and somewhere in the disk as it now is. */
export async function exercise(disk, { seed, next, windows, observe }) {
  if (!(Number.isSafeInteger(disk.size) && disk.size >= 0)) fault(`the size is ${disk.size}`);
  seed.size ??= disk.size;
  for (const window of windows) {
    const offset = Math.floor(((seed.size - WINDOW) * window) / (WINDOWS - 1));
    observe(window, offset < disk.size ? await readAt(disk, offset, 0, 0xa5) : undefined);
  }
  if (disk.size === 0 || run.trace) return;
  const offset = next(2) ? next(disk.size) : Math.max(0, disk.size - WINDOW);
  const [first, second] = [await readAt(disk, offset, 0, 0xa5), await readAt(disk, offset, 1, 0x5a)];
  if (first && second && !first.equals(second)) fault('a read leaves bytes as they were');
  await attempt(checkExtents(disk, next(2) ? offset : 0));
}

export async function image(input) {
  const { seed, next } = input;
  const layer = await openLayer(input, seed.top, next(4) ? seed.probed : undefined, 0);
  // With its magic gone, it is rightly a raw disk.
  if (layer.format !== (seed.probed ??= layer.format)) return;
  await exercise(layer.disk, input);
  if (next(4) === 0) await detailsOf(layer, seed.top);
}

export async function unallocated(input) {
  const { disk } = await openUnallocated(new FuzzDisk('disk', input.files.disk), 'disk');
  input.opened.push(disk);
  await exercise(disk, input);
}

export async function xmountCache(input) {
  const { seed, files, next } = input;
  // The base is too large to hash for each input, so the header's UUID is asked for only now and then.
  const base = { disk: zeros(seed.baseSize), label: 'base' };
  const file = new WritableFuzzDisk('cache', files.cache);
  const { disk } = await openXmountCache(file, base, run.trace || next(20) === 0 ? seed.view : 'raw');
  input.opened.push(disk);
  await exercise(disk, input);
  if (next(10) > 0 || run.trace) return;
  const [data, offset] = [Buffer.alloc(100, 'GUEST'), next(disk.size - WINDOW)];
  await disk.write(data, offset);
  if (!(await readAt(disk, offset, 0, 0))?.subarray(0, 100).equals(data)) fault('a write is lost');
}

/** What vdmount itself reads of an image before it hands that to QEMU, which is not started here. */
export async function bridged({ files, seed, next }) {
  const file = new FuzzDisk('disk', files.disk);
  await readHeader(file, next(2) ? seed.driver : undefined);
}

/** A bare volume, or one with the annex of an overlay. */
export async function addedMbr({ files, next }) {
  const top = { disk: new FuzzDisk('disk', files.disk), label: 'disk', addMbr: next(4) ? {} : undefined };
  const { disk } =
    (top.addMbr ? (await withTable({ log }, top)).layer : (await withoutTable(top))?.layer) ?? top;
  const { partitions } = await readContents({ disk });
  for (const offset of [0, partitions[0]?.offset ?? 0, Math.max(0, disk.size - WINDOW)])
    await disk.read(guest.subarray(0, Math.min(WINDOW, disk.size - offset)), offset);
}

export async function partitions({ files, next }) {
  const disk = new FuzzDisk('disk', files.disk);
  const contents = await readContents({ disk, sectorSize: next.of([undefined, 512, 4096]) });
  if (contents.failure) throw contents.failure.cause ?? contents.failure;
  const found = contents.partitions;
  for (const held of [contents, ...found]) checkText(describeHeld(held));
  for (const { offset, length, description } of found) {
    checkText(description);
    if (
      ![offset, length, disk.size - offset - length].every((value) => Number.isInteger(value) && value >= 0)
    ) {
      fault('a partition lies outside the disk');
    }
  }
  if (new Set(found.map(({ number }) => number)).size < found.length) fault('two partitions have one number');
}
