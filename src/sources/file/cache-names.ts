// Which images a cache's parts belong to, and which of those images are pinned:
//
//     DIR/names-v1/KIND/KEY/name    the image's location, without secrets
//     DIR/names-v1/KIND/KEY/PART    empty, one for each of its parts in the cache
//     DIR/names-v1/KIND/KEY.pin     empty, there while the image is pinned
//
// KEY is a hash of the name. No file ever changes, so any number of processes can add to it with no lock.
// There may be thousands of small files, so this stays off the thread pool.
import { createHash, randomUUID } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { hasCode } from '../../base/error.js';
import { orElse } from '../../base/or-else.js';
import { checkCacheFolder, PRIVATE_FILE, PRIVATE_FOLDER } from './cache-folder.js';
import { syncFolder } from './writable-file.js';

const FOLDER = 'names-v1';
const NAME = 'name';
const PIN = '.pin';
const HASH = /^[0-9a-f]{32}$/;

export type CacheKind = 'remote' | 'unpack';

export interface NamedImage {
  name: string;
  /** The cache's own names for them. Some may have left it. */
  parts: string[];
  pinned: boolean;
}

const keyOf = (name: string): string => createHash('sha256').update(name).digest('hex').slice(0, 32);
const namesIn = (folder: string): string[] => orElse(() => readdirSync(folder), []);

export class CacheNames {
  readonly #folder: string;

  private constructor(cache: string, kind: CacheKind) {
    this.#folder = resolve(cache, FOLDER, kind);
  }

  /** Makes no folder. */
  static async open(cache: string, kind: CacheKind): Promise<CacheNames> {
    await checkCacheFolder(resolve(cache, FOLDER), { create: false }).catch((error: unknown) => {
      if (!hasCode(error, 'ENOENT')) throw error;
    });
    return new CacheNames(cache, kind);
  }

  images(): NamedImage[] {
    const files = new Set(namesIn(this.#folder));
    return [...files].flatMap((key) => {
      const name = HASH.test(key) && orElse(() => readFileSync(join(this.#folder, key, NAME), 'utf8'));
      return name && keyOf(name) === key
        ? { name, parts: this.#partsOf(key), pinned: files.has(key + PIN) }
        : [];
    });
  }

  pinnedParts(): Set<string> {
    const pins = namesIn(this.#folder).filter((file) => file.endsWith(PIN));
    return new Set(pins.flatMap((pin) => this.#partsOf(pin.slice(0, -PIN.length))));
  }

  add(name: string, part: string): void {
    const folder = join(this.#folder, keyOf(name));
    mkdirSync(folder, { recursive: true, mode: PRIVATE_FOLDER });
    // A crash may have left the name empty.
    if (orElse(() => readFileSync(join(folder, NAME), 'utf8')) !== name) {
      const draft = join(folder, randomUUID());
      writeFileSync(draft, name, { mode: PRIVATE_FILE });
      renameSync(draft, join(folder, NAME));
    }
    if (!existsSync(join(folder, part))) writeFileSync(join(folder, part), '', { mode: PRIVATE_FILE });
  }

  /** For an image that has been added. */
  async pin(name: string): Promise<void> {
    const folder = join(this.#folder, keyOf(name));
    writeFileSync(folder + PIN, '', { mode: PRIVATE_FILE });
    for (const path of [join(folder, NAME), folder, this.#folder]) await syncFolder(path);
  }

  unpin(name: string): void {
    rmSync(join(this.#folder, keyOf(name) + PIN), { force: true });
  }

  forget(name: string): void {
    this.unpin(name);
    rmSync(join(this.#folder, keyOf(name)), { recursive: true, force: true });
  }

  /** For parts that have been evicted, so that no name outlasts its data. */
  forgetParts(gone: ReadonlySet<string>): void {
    if (gone.size === 0) return;
    for (const { name, parts, pinned } of this.images()) {
      if (!pinned && parts.every((part) => gone.has(part))) this.forget(name);
      else
        for (const part of parts)
          if (gone.has(part)) rmSync(join(this.#folder, keyOf(name), part), { force: true });
    }
  }

  #partsOf(key: string): string[] {
    return namesIn(join(this.#folder, key)).filter((file) => HASH.test(file));
  }
}
