// One result's place in the cache.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Mutex } from 'async-mutex';
import type { Pass } from '../../codecs/stream/unpacking.js';
import { hasCode, VdmountError } from '../../base/error.js';
import { ProgressLog } from '../../base/progress-log.js';
import { allData, type Disk } from '../../disk/disk.js';
import { DecryptedDisk, EncryptedDisk } from '../../disk/encrypted.js';
import { ownCipher } from '../../disk/sector-cipher.js';
import type { WritableFile } from '../../sources/file/writable-file.js';
import { Destination } from './destination.js';
import { endOfEntry, readSummary, type Summary } from './entry.js';
import type { CacheFolder } from './folder.js';
import { runPass, type PassContext } from './pass.js';

const WAIT_MS = 250;

/** `file` is what the pass wrote, decrypted. */
export interface OpenResult extends Summary {
  file: Disk;
}

/** Its `file` goes on after `length`, with the summary. */
type OpenEntry = OpenResult & { length: number };

export interface KeptContext extends PassContext {
  /** Gives a file that holds a descriptor only while there are enough, and calls `open` whenever it needs one. */
  pooled(label: string, open: () => Promise<Disk>): Promise<Disk>;
  /** One read may span many lost results, which are made again one at a time. */
  readonly restoring: Mutex;
}

export class KeptResult {
  /** An open file that the pool is about to take. */
  #ready?: Disk;
  #restoring?: Promise<void>;

  constructor(
    private readonly context: KeptContext,
    private readonly cache: CacheFolder,
    private readonly pass: Pass,
    private readonly entry: { name: string; key: Buffer },
  ) {
    cache.use(entry.name);
  }

  async find(): Promise<OpenEntry | undefined> {
    const file = await this.#open();
    if (!file) return undefined;
    const summary = await readSummary(file).catch(() => undefined);
    if (summary) return { ...summary, file };
    await this.discard();
    await file.close();
  }

  /** The result, or else the file to make it in. Waits while another process is making it. */
  async findOrBegin(): Promise<{ found: OpenEntry } | { begun: WritableFile }> {
    const { cache, entry } = this;
    const report = new ProgressLog(this.context, 'Waiting for another process to unpack it');
    try {
      for (; ; await sleep(WAIT_MS * (1 + Math.random()))) {
        this.context.signal.throwIfAborted();
        const begun = await cache.begin(entry.name);
        // Only after the lock has been tried is it certain that no pass has just finished.
        const found = await this.find();
        if (begun && !found) return { begun };
        if (begun) await cache.abandon(entry.name, begun);
        if (found) return { found };
        report.update();
      }
    } finally {
      report.end();
    }
  }

  /** The file stays open, so the result cannot be lost whatever becomes of its name. */
  async make(begun: WritableFile, context: PassContext = this.context): Promise<OpenEntry> {
    const { cache, entry } = this;
    try {
      await cache.trim();
      begun.expectSync();
      const cipher = ownCipher(entry.key);
      const destination = new Destination(new EncryptedDisk(begun, cipher), cache.path, cache);
      const summary = await runPass(context, this.pass, destination);
      const [end, length] = endOfEntry(summary, destination.length);
      await destination.write(end, length);
      await cache.finish(entry.name, begun);
      await cache.trim();
      return { ...summary, length, file: new DecryptedDisk(begun, cipher) };
    } catch (error) {
      await cache.abandon(entry.name, begun);
      throw error;
    }
  }

  /** The result, with a file that gives up its descriptor when others need it. */
  async pooled({ file: opened, length, ...summary }: OpenEntry): Promise<OpenResult> {
    this.#ready = opened;
    const file = await this.context.pooled(this.context.label, async () => {
      const ready = this.#ready;
      this.#ready = undefined;
      return (
        ready ?? (await this.#open()) ?? Promise.reject(new VdmountError('ENOENT', 'it has left the cache'))
      );
    });
    const read: Disk['read'] = (into, offset) =>
      file.read(into, offset).catch(async (error: unknown) => {
        // Someone has deleted it, or another machine that shares the folder has evicted it.
        if (!hasCode(error, 'ENOENT', 'ESTALE')) throw error;
        if (hasCode(error, 'ESTALE')) await file.close();
        await (this.#restoring ??= this.#restore().finally(() => (this.#restoring = undefined)));
        await file.read(into, offset);
      });
    const close = (): Promise<void> => file.close().then(() => this.#ready?.close());
    return { ...summary, file: { size: length, read, extents: allData, close } };
  }

  discard(): Promise<void> {
    return this.cache.discard(this.entry.name);
  }

  async #open(): Promise<Disk | undefined> {
    const file = await this.cache.read(this.entry.name);
    return file && new DecryptedDisk(file, ownCipher(this.entry.key));
  }

  /** Makes the result again. The first one's table goes on checking what is read. */
  #restore(): Promise<void> {
    return this.context.restoring.runExclusive(async () => {
      const state = await this.findOrBegin();
      const afresh = { ...this.context, unpacked: { size: 0, data: 0 } };
      const restored = 'found' in state ? state.found : await this.make(state.begun, afresh);
      await this.#ready?.close();
      this.#ready = restored.file;
    });
  }
}
