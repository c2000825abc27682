// --remote-cache: fetched blocks kept on disk, for this mount and others. See layout.ts.
import { createHash, randomUUID } from 'node:crypto';
import { mkdir, open, stat, unlink } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { explain, VdmountError } from '../../../disk/error.js';
import { printable } from '../../../disk/text.js';
import { GiB } from '../../../disk/units.js';
import { describe, type RemoteLocation } from '../../location.js';
import type { SourceContext } from '../../source.js';
import { identityOf, unsigned } from '../identity.js';
import type { Seen } from '../link.js';
import { CacheEntry, readLatest } from './entry.js';
import { BLOCK, FORMAT_FOLDER, PRIVATE_FILE, PRIVATE_FOLDER, TALLY } from './layout.js';
import { sweep } from './sweep.js';

const DEFAULT_SIZE = 10 * GiB;
/** A sweep is due when all mounts together have written this share of the limit. It leaves room for twice that. */
const SWEEP_SHARE = 1 / 16;
const REST_AFTER_FAILURE_MS = 5000;
const OTHERS_MAY_WRITE = 0o022;

/** One object's share of the cache. Neither call fails. */
export interface Cached {
  read: CacheEntry['read'];
  write: CacheEntry['write'];
}

function digest(...parts: unknown[]): Buffer {
  return createHash('sha256').update(JSON.stringify(parts)).digest().subarray(0, 16);
}

export class Cache {
  readonly limit: number;
  #sweeping?: Promise<void>;
  /** The limit may be lower than the last mount's, so the first write sweeps. */
  #swept = false;
  #restUntil = 0;
  readonly #warned = new Set<string>();

  constructor(
    private readonly context: SourceContext,
    private readonly root: string,
  ) {
    this.limit = context.options.remoteCacheSize ?? DEFAULT_SIZE;
    context.defer(() => this.#sweeping);
  }

  /** The entry for what a server has just shown. */
  async entryFor(location: RemoteLocation, { size, version, target }: Seen): Promise<Cached> {
    const trusted = version !== undefined || this.context.options.assumeUnchanged;
    if (!trusted) {
      const why = 'its server gives no validator, so later mounts will not trust what this one caches';
      this.#warnOnce(
        'validator',
        `${describe(location)}: ${why}. If it never changes, pass --assume-unchanged`,
      );
    }
    const name = trusted ? digest(size, version, target && unsigned(target)) : digest(randomUUID());
    const entry = new CacheEntry(await this.#folderOf(location), { version: name, size });
    await entry.announce().catch((error: unknown) => this.#failed(error));
    return this.#guarded(entry);
  }

  /** The entry that was last opened with its server. */
  async latest(location: RemoteLocation): Promise<{ size: number; cached: Cached }> {
    const folder = await this.#folderOf(location);
    const latest = await readLatest(folder);
    if (!latest)
      throw new VdmountError('ENOENT', 'it is not in the cache, and --offline forbids fetching it');
    return { size: latest.size, cached: this.#guarded(new CacheEntry(folder, latest)) };
  }

  async #folderOf(location: RemoteLocation): Promise<string> {
    return join(this.root, digest(await identityOf(location)).toString('hex'));
  }

  #guarded(entry: CacheEntry): Cached {
    return {
      read: (into, offset) => entry.read(into, offset),
      write: async (data, offset) => {
        if (performance.now() < this.#restUntil) return;
        try {
          await entry.write(data, offset);
          await this.#count(data.length);
        } catch (error) {
          this.#failed(error);
        }
      },
    };
  }

  /** Appends are atomic, so the tally's length is a counter that every mount shares with no lock. */
  async #count(bytes: number): Promise<void> {
    const path = join(this.root, TALLY);
    const tally = await open(path, 'a', PRIVATE_FILE);
    const { size } = await tally
      .write(Buffer.alloc(Math.ceil(bytes / BLOCK)))
      .then(() => tally.stat())
      .finally(() => tally.close());
    const due = size * BLOCK >= this.limit * SWEEP_SHARE;
    // Writers that outrun the sweep wait for it.
    while (due && this.#sweeping) await this.#sweeping;
    // Of all who find it due, the one who removes the tally sweeps.
    const ours =
      due &&
      (await unlink(path).then(
        () => true,
        () => false,
      ));
    if (!ours && this.#swept) return;
    this.#swept = true;
    this.#sweeping ??= sweep(this.root, this.limit * (1 - 2 * SWEEP_SHARE))
      .catch((error: unknown) => this.#failed(error))
      .finally(() => (this.#sweeping = undefined));
  }

  #failed(error: unknown): void {
    this.#restUntil = performance.now() + REST_AFTER_FAILURE_MS;
    this.#warnOnce('write', `cannot write to the cache ${printable(this.root)}: ${explain(error).reason}`);
  }

  #warnOnce(topic: string, message: string): void {
    if (!this.#warned.has(topic)) this.context.log.warn({}, message);
    this.#warned.add(topic);
  }
}

/** Nothing if the folder is of no use, unless there is no other source. */
export async function openCache(context: SourceContext, folder: string): Promise<Cache | undefined> {
  const root = resolve(folder, FORMAT_FOLDER);
  try {
    if (!context.options.offline) await mkdir(root, { recursive: true, mode: PRIVATE_FOLDER });
    // Checksums find damage, not forgery.
    const { uid, mode } = await stat(root);
    if (uid !== process.geteuid!() || mode & OTHERS_MAY_WRITE)
      throw new Error('another user may write to it');
    return new Cache(context, root);
  } catch (error) {
    const problem = `cannot use the cache ${printable(root)}: ${explain(error).reason}`;
    if (context.options.offline) throw new VdmountError('EINVAL', problem);
    context.log.warn({}, problem);
    return undefined;
  }
}
