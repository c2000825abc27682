// The two caches as people see them: images by name, each made of parts that other images may share.
import { open } from 'node:fs/promises';
import { hasCode, VdmountError } from '../base/error.js';
import { pasteable, printable } from '../base/text.js';
import { defaultCacheFolder } from '../cache/unpack/folder.js';
import { unpackInventory } from '../cache/unpack/inventory.js';
import { nameInCache } from '../sources/cache-identity.js';
import {
  cannotUseCache,
  checkCacheFolder,
  isMarkedInUse,
  type CachedPart,
  type Inventory,
} from '../sources/file/cache-folder.js';
import { CacheNames, type CacheKind, type NamedImage } from '../sources/file/cache-names.js';
import { parseName } from '../sources/json-name.js';
import { remoteInventory } from '../sources/remote/store/inventory.js';
import { objectNameOf } from '../sources/remote/store/versions.js';

export interface CacheFolders {
  remoteCache?: string;
  unpackCache?: string;
}

export interface CachedImage {
  cache: CacheKind;
  /** Its location, or a hash if the cache is from a version that kept no names. */
  name: string;
  /** What it takes on the disk. Parts that images share count for each. */
  room: number;
  /** Of its remote files, and how much of that is here. */
  size?: number;
  cached?: number;
  complete: boolean;
  lastUsed?: string;
  inUse: boolean;
  pinned: boolean;
}

/** One cache, as of one moment. */
interface Shelf {
  kind: CacheKind;
  inventory: Inventory;
  names: CacheNames;
  parts: Map<string, CachedPart>;
  inUse: Set<string>;
  /** Each part that no image names stands for one. */
  images: NamedImage[];
}

/** Nothing if the cache has never been used. */
async function shelfOf(kind: CacheKind, folder: string, inventory: Inventory): Promise<Shelf | undefined> {
  try {
    await checkCacheFolder(inventory.root, { create: false });
    const names = await CacheNames.open(folder, kind);
    const parts = await inventory.parts();
    const root = await open(inventory.root, 'r');
    const inUse = new Set([...parts.keys()].filter((part) => isMarkedInUse(root.fd, part)));
    await root.close();
    const named = names
      .images()
      .filter((image) => image.pinned || image.parts.some((part) => parts.has(part)));
    const known = new Set(named.flatMap((image) => image.parts));
    const others = [...parts.keys()].filter((part) => !known.has(part));
    const images = [...named, ...others.map((part) => ({ name: part, parts: [part], pinned: false }))];
    return { kind, inventory, names, parts, inUse, images };
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined;
    throw new VdmountError('EINVAL', cannotUseCache(inventory.root, error));
  }
}

async function shelvesOf(folders: CacheFolders): Promise<Shelf[]> {
  const { remoteCache = defaultCacheFolder(), unpackCache = defaultCacheFolder() } = folders;
  const shelves = [
    await shelfOf('remote', remoteCache, remoteInventory(remoteCache)),
    await shelfOf('unpack', unpackCache, unpackInventory(unpackCache)),
  ];
  return shelves.filter((shelf) => shelf !== undefined);
}

function describe({ kind, parts, inUse }: Shelf, image: NamedImage): CachedImage {
  const here = image.parts.flatMap((part) => parts.get(part) ?? []);
  const sum = (key: 'room' | 'size' | 'held'): number =>
    here.reduce((total, part) => total + (part[key] ?? 0), 0);
  const used = here.reduce((latest, part) => Math.max(latest, part.used), 0);
  return {
    cache: kind,
    name: image.name,
    room: sum('room'),
    ...(kind === 'remote' && { size: sum('size'), cached: sum('held') }),
    complete: here.length === image.parts.length && here.length > 0 && here.every(({ complete }) => complete),
    lastUsed: used > 0 ? new Date(used).toISOString() : undefined,
    inUse: image.parts.some((part) => inUse.has(part)),
    pinned: image.pinned,
  };
}

/** The image that a name means in each cache that has it. */
async function find(folders: CacheFolders, typed: string): Promise<[Shelf, NamedImage][]> {
  const { location } = parseName(typed);
  const name = nameInCache(location);
  const object =
    location.kind === 'file' || location.kind === 'qemu' ? undefined : await objectNameOf(location);
  const found = (await shelvesOf(folders)).flatMap((shelf): [Shelf, NamedImage][] => {
    const image = shelf.images.find((image) => image.name === typed || image.name === name);
    if (image) return [[shelf, image]];
    // A parent or a segment, or what an earlier version has cached.
    return object && shelf.parts.has(object) ? [[shelf, { name, parts: [object], pinned: false }]] : [];
  });
  if (found.length > 0) return found;
  const advice = object && !folders.remoteCache ? '; name its cache with --remote-cache DIR' : '';
  throw new VdmountError('ENOENT', `it is not in the cache${advice}`, { image: printable(name) });
}

/** The last used first. */
export async function listCache(folders: CacheFolders, names: string[] = []): Promise<CachedImage[]> {
  const chosen = await Promise.all(names.map((name) => find(folders, name)));
  const images =
    names.length > 0
      ? chosen.flat().map(([shelf, image]) => describe(shelf, image))
      : (await shelvesOf(folders)).flatMap((shelf) => shelf.images.map((image) => describe(shelf, image)));
  return images.sort((a, b) => (b.lastUsed ?? '').localeCompare(a.lastUsed ?? ''));
}

/** Like the next two, resolves to what it has worked on, as that was before. */
export async function pinImage(folders: CacheFolders, typed: string): Promise<CachedImage[]> {
  const found = await find(folders, typed);
  if (found.some(([{ parts }, image]) => image.parts.some((part) => parts.get(part)?.outdated)))
    throw new VdmountError(
      'ENOTSUP',
      'an earlier version unpacked this; open the image again, and pin it by its name',
    );
  for (const [{ names }, { name, parts }] of found) {
    for (const part of parts) names.add(name, part);
    await names.pin(name);
  }
  return found.map(([shelf, image]) => describe(shelf, image));
}

export async function unpinImage(folders: CacheFolders, typed: string): Promise<CachedImage[]> {
  const found = await find(folders, typed);
  for (const [{ names }, { name }] of found) names.unpin(name);
  return found.map(([shelf, image]) => describe(shelf, image));
}

/** Parts that another image has too stay. `room` is what has been freed. */
export async function dropImage(folders: CacheFolders, typed: string): Promise<CachedImage[]> {
  const plans = (await find(folders, typed)).map(([shelf, image]) => {
    const others = shelf.images.filter(({ name }) => name !== image.name && !image.parts.includes(name));
    const shared = new Set(others.flatMap(({ parts }) => parts));
    const own = image.parts.filter((part) => !shared.has(part));
    const place = { image: printable(image.name) };
    // A mount that is offline could not fetch it again.
    if (own.some((part) => shelf.inUse.has(part)))
      throw new VdmountError('EBUSY', 'a mount or a command is using it; end that first', place);
    const whole =
      !shelf.images.includes(image) && others.find(({ parts }) => parts.includes(image.parts[0]!));
    if (whole)
      throw new VdmountError(
        'EBUSY',
        `it is a part of ${printable(pasteable(whole.name))}; drop that`,
        place,
      );
    return { shelf, image: { ...image, parts: own } };
  });
  for (const { shelf, image } of plans) {
    for (const part of image.parts) await shelf.inventory.remove(part);
    for (const name of [image.name, ...image.parts]) shelf.names.forget(name);
  }
  return plans.map(({ shelf, image }) => describe(shelf, image));
}
