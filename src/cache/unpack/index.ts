// Keeps what a pass over a compressed file has found, for as long as that file stays the same.
import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { slice } from '../../disk/compose.js';
import type { Pass, PassResult, Scratch, Unpacking } from '../../codecs/stream/unpacking.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, explain, VdmountError } from '../../base/error.js';
import { ProgressLog } from '../../base/progress-log.js';
import { readBytes } from '../../disk/io.js';
import { printable } from '../../base/text.js';
import { GiB, KiB } from '../../base/units.js';
import { namelessFile, temporaryFolder } from '../../sources/file/nameless.js';
import type { WritableFile } from '../../sources/file/writable-file.js';
import { appendSummary, readSummary, type Summary } from './entry.js';
import { CacheFolder, defaultCacheFolder, freeRoom } from './folder.js';
import { runPass, type PassContext } from './pass.js';

const DEFAULT_CACHE_SIZE = 20 * GiB;
/** Large blocks wait in a temporary file of up to this size, and up to this share of the free room. */
const [MOST_SCRATCH, SCRATCH_SHARE] = [GiB, 1 / 4];
const SAMPLE = 16 * KiB;
const KEY_LENGTH = 16;
const WAIT_MS = 250;

export interface UnpackContext extends PassContext {
  /** Names the file's bytes from one run to the next. Without it, nothing is kept. */
  readonly identity?: string;
}

/** A stream ends in its checksum, so the samples tell apart even files that their source takes for the same. */
async function keyOf(identity: string, { name, stored }: Pass): Promise<Buffer> {
  const hash = createHash('sha256').update(JSON.stringify([identity, name, stored.size]));
  const length = Math.min(SAMPLE, stored.size);
  for (const at of [0, stored.size - length]) hash.update(await readBytes(stored, at, length, 'a sample'));
  return hash.digest().subarray(0, KEY_LENGTH);
}

function resultIn(
  { label, log }: UnpackContext,
  file: Disk,
  { table, notes, length }: Summary & { length: number },
  remove?: () => Promise<void>,
): PassResult {
  for (const note of notes) log.warn({ event: 'unpack', image: label }, `${label}: ${note}`);
  return {
    file: { ...slice(file, 0, length), close: () => file.close() },
    table,
    async discard() {
      await remove?.();
      return damaged('the file, or what the cache holds of it, has changed; opening it again starts afresh');
    },
  };
}

async function runUnkept(context: UnpackContext, pass: Pass): Promise<PassResult> {
  const file = await namelessFile();
  try {
    const summary = await runPass(context, pass, { file, folder: temporaryFolder() });
    return resultIn(context, file, { ...summary, length: file.size });
  } catch (error) {
    await file.close();
    throw error;
  }
}

/** One result's place in the cache. */
class KeptResult {
  readonly #name: string;

  constructor(
    private readonly context: UnpackContext,
    private readonly cache: CacheFolder,
    private readonly key: Buffer,
  ) {
    this.#name = key.toString('hex');
  }

  async find(): Promise<PassResult | undefined> {
    const file = await this.cache.read(this.#name);
    if (!file) return undefined;
    const discard = (): Promise<void> => this.cache.discard(this.#name, file);
    const summary = await readSummary(file, this.key).catch(() => undefined);
    if (summary) return resultIn(this.context, file, summary, discard);
    await discard();
    await file.close();
  }

  /** The result, or else the file to make it in. Waits while another process is making it. */
  async findOrBegin(): Promise<{ found: PassResult } | { begun: WritableFile }> {
    const report = new ProgressLog(this.context, 'Waiting for another process to unpack it');
    try {
      for (; ; await sleep(WAIT_MS * (1 + Math.random()))) {
        this.context.signal.throwIfAborted();
        const begun = await this.cache.begin(this.#name);
        // Only after the lock has been tried is it certain that no pass has just finished.
        const found = await this.find();
        if (begun && !found) return { begun };
        if (begun) await this.cache.abandon(this.#name, begun).finally(() => begun.close());
        if (found) return { found };
        report.update();
      }
    } finally {
      report.end();
    }
  }

  async make(pass: Pass, file: WritableFile): Promise<PassResult> {
    const { context, cache } = this;
    const limit = context.options.unpackCacheSize ?? DEFAULT_CACHE_SIZE;
    const trim = (): Promise<void> => cache.evict((taken) => taken <= limit);
    try {
      await trim();
      const summary = await runPass(context, pass, { file, folder: cache.path, cache });
      const length = file.size;
      await appendSummary(file, this.key, summary);
      // If the cache has been cleared meanwhile, the file lasts for as long as it is open.
      if (!(await cache.finish(this.#name, file))) return resultIn(context, file, { ...summary, length });
      await trim();
    } catch (error) {
      await cache.abandon(this.#name, file).finally(() => file.close());
      throw error;
    }
    await file.close();
    const found = await this.find();
    if (found) return found;
    throw new VdmountError(
      'EAGAIN',
      `what was unpacked into ${printable(cache.path)} has just been removed; try again`,
    );
  }
}

async function resultOf(context: UnpackContext, pass: Pass): Promise<PassResult> {
  const { identity, options, label, log, signal } = context;
  if (identity === undefined || options.unpackCacheSize === 0) return runUnkept(context, pass);
  const key = await keyOf(identity, pass);
  let kept: KeptResult;
  let begun: WritableFile;
  try {
    kept = new KeptResult(context, await CacheFolder.open(options.unpackCache ?? defaultCacheFolder()), key);
    const found = await kept.find();
    const state = found ? { found } : await kept.findOrBegin();
    if ('found' in state) return state.found;
    ({ begun } = state);
  } catch (error) {
    signal.throwIfAborted();
    const problem = `cannot use the cache ${printable(options.unpackCache ?? 'in your home folder')}: ${explain(error).reason}`;
    // Whoever names a folder may have a reason to want the data nowhere else.
    if (options.unpackCache !== undefined) throw new VdmountError('EINVAL', problem);
    log.warn(
      {},
      `${label}: ${problem}. Nothing is kept for the next time, unless --unpack-cache names another folder`,
    );
    return runUnkept(context, pass);
  }
  return kept.make(pass, begun);
}

async function scratch(): Promise<Scratch | undefined> {
  try {
    const room = Math.min(MOST_SCRATCH, (await freeRoom(temporaryFolder())) * SCRATCH_SHARE);
    const file = await namelessFile();
    return { file, room, descriptor: file.descriptor };
  } catch {
    return undefined;
  }
}

export function unpackingFor(file: Omit<UnpackContext, 'unpacked'>): Unpacking {
  const context = { ...file, unpacked: { size: 0, data: 0 } };
  return { label: context.label, resultOf: (pass) => resultOf(context, pass), scratch };
}
