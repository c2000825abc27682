// The disk that a descriptor makes of its images.
import { posix } from 'node:path';
import { MappedDisk } from '../../disk/block-map.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, explain, hasCode, unsupported, VdmountError } from '../../base/error.js';
import { salvageFor } from '../../disk/salvage.js';
import { firstWhere } from '../../base/search.js';
import { printable } from '../../base/text.js';
import type { Image, Opener } from '../format.js';
import { readXml } from '../../codecs/xml.js';
import { descriptorOf, snapshotChain, snapshotsOf, type ImageEntry, type Storage } from './descriptor.js';
import { openExpanding, plainImage, type ImageFile, type Place } from './images.js';

const MAX_FILES = 16_384;

/**
 * A path that is absolute holds only on the machine that wrote it, so the disk's own folder comes first,
 * unless the file of that name there may be another of `images`.
 */
function placesOf(path: string, images: ImageEntry[]): string[] {
  if (!posix.isAbsolute(path)) return [path];
  const name = posix.basename(path);
  const isShared = images.some((other) => other.path !== path && posix.basename(other.path) === name);
  return isShared ? [path] : [name, path];
}

async function openFile(opener: Opener, path: string, images: ImageEntry[]): Promise<Disk> {
  for (const name of placesOf(path, images)) {
    try {
      return await opener.sibling(name);
    } catch (error) {
      if (!hasCode(error, 'ENOENT')) throw error;
    }
  }
  throw new VdmountError('ENOENT', `its image ${printable(path)} is missing`);
}

/** `top`: no other image lies over it. One that is covered may date from before the disk grew. */
async function openEntry(
  opener: Opener,
  { type, path }: ImageEntry,
  storage: Storage,
  { top, all }: { top: boolean; all: ImageEntry[] },
): Promise<ImageFile> {
  const size = storage.end - storage.start;
  if (type !== 'Plain' && type !== 'Compressed')
    throw unsupported(`its image ${printable(path)} is of the unknown type "${printable(type)}"`);
  if (!path) throw damaged('one of its images has no file name');
  const file = await openFile(opener, path, all);
  if (type === 'Plain') return plainImage(file, size);
  const image = await openExpanding(file).catch((error: unknown) => {
    const { code, reason } = explain(error);
    throw new VdmountError(code, `${printable(path)}: ${reason}`, { cause: error });
  });
  if (top && image.size < size)
    throw damaged(`its image ${printable(path)} has ${image.size} bytes of disk, not ${size}`);
  return image;
}

/** The images of one storage, top first. */
async function openStorage(
  opener: Opener,
  storage: Storage,
  chain: string[],
  all: ImageEntry[],
): Promise<ImageFile[]> {
  const entries = new Map(storage.images.map((entry) => [entry.guid, entry]));
  const images: ImageFile[] = [];
  for (const guid of chain) {
    const entry = entries.get(guid);
    if (!entry) throw damaged(`a storage has no image for the snapshot {${printable(guid)}}`);
    images.push(await openEntry(opener, entry, storage, { top: images.length === 0, all }));
  }
  return images;
}

/** Asks the images from `depth` down, until one holds the place. The answer is no longer than `length`. */
function locateIn(
  images: ImageFile[],
  depth: number,
  offset: number,
  length: number,
): Place | Promise<Place> {
  const image = images[depth];
  if (!image || offset >= image.size) return { kind: 'parent', length };
  const resolve = (place: Place): Place | Promise<Place> => {
    const take = Math.min(place.length, length, image.size - offset);
    return place.kind === 'parent' ? locateIn(images, depth + 1, offset, take) : { ...place, length: take };
  };
  const place = image.locate(offset, length);
  return place instanceof Promise ? place.then(resolve) : resolve(place);
}

export async function openWholeDisk(opener: Opener): Promise<Image> {
  const descriptor = descriptorOf(await readXml(opener.file, 'the descriptor'));
  const { size, sectorSize, storages } = descriptor;
  const chain = snapshotChain(descriptor, opener.options.snapshot);
  if (chain.length * storages.length > MAX_FILES) throw unsupported(`it has more than ${MAX_FILES} images`);
  const all = storages.flatMap(({ images }) => images);
  const paths = all.map(({ path }) => posix.normalize(path));
  if (new Set(paths).size < paths.length) throw damaged('it lists one file for two images');
  const stacks: ImageFile[][] = [];
  for (const storage of storages) stacks.push(await openStorage(opener, storage, chain, all));

  function locate(offset: number, length: number): Place | Promise<Place> {
    const index = firstWhere(storages.length, (each) => storages[each]!.end > offset);
    const { start, end } = storages[index]!;
    return locateIn(stacks[index]!, 0, offset - start, Math.min(length, end - offset));
  }

  const close = (): void => stacks.flat().forEach((image) => image.close());
  const root = storages[0]!.images.find(({ guid }) => guid === chain.at(-1))!;
  return {
    disk: new MappedDisk({ label: opener.label, size, salvage: salvageFor(opener), locate, close }),
    variant: `${root.type === 'Plain' ? 'plain' : 'expanding'}${storages.length > 1 ? ', split' : ''}`,
    sectorSize,
    facts: [
      ['Storages', String(storages.length)],
      ...snapshotsOf(descriptor).map((guid, index): [string, string] => [`Snapshot ${index + 1}`, guid]),
    ],
    qemuIncompatible: true,
  };
}
