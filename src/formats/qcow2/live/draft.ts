// A change to the structure of an image that is being written. Its clusters come from the writer's allocator,
// so until the header switches they are mere leaks, and so is all that they replace afterwards.
import type { ResizableDisk } from '../../../disk/disk.js';
import { explain } from '../../../base/error.js';
import type { Log } from '../../../base/report.js';
import { alignUp, KiB, MiB } from '../../../base/units.js';
import type { Draft } from '../edit/draft.js';
import { clustersIn } from '../metadata/entry.js';
import type { Header } from '../metadata/header.js';
import type { Structure } from '../metadata/structures.js';
import type { WriterInternals } from '../write/writer.js';

/** Changes to tables and refcounts are followed in pages of this size, or in clusters if those are smaller. */
const LARGEST_PAGE = 4 * KiB;
/** The guest's next sync has to wait for all that we have left unsynced. */
const MOST_UNSYNCED = 4 * MiB;
/** The file takes no write while a hole is being punched in it. */
const MOST_RELEASED = 8 * MiB;
const LONGEST_TURN_MS = 1;

export interface LiveContext extends WriterInternals {
  log: Log;
  signal?: AbortSignal;
}

export class LiveDraft implements Draft {
  header: Header;
  readonly file: ResizableDisk;
  readonly clusterSize: number;
  readonly pageSize: number;
  /** The clusters that `put` has taken. */
  readonly taken = new Set<number>();
  #unsynced = 0;
  #turnEnds = 0;
  #switched = false;

  constructor(readonly context: LiveContext) {
    this.file = context.file;
    this.header = context.store.header;
    this.clusterSize = 1 << this.header.clusterBits;
    this.pageSize = Math.min(LARGEST_PAGE, this.clusterSize);
  }

  set(changes: Partial<Header>): void {
    this.header = { ...this.header, ...changes };
  }

  async put(bytes: Buffer, what: Structure['what'] = 'new table'): Promise<number> {
    if (bytes.length === 0) return 0;
    const { allocator, guard } = this.context;
    const length = alignUp(bytes.length, this.clusterSize);
    const offset = (await allocator.takeRun(length / this.clusterSize)) * this.clusterSize;
    for (const cluster of this.clustersOf({ offset, length })) this.taken.add(cluster);
    guard.add({ what, offset, length });
    await this.write(Buffer.concat([bytes], length), offset);
    return offset;
  }

  /** Changes what `put` has stored. */
  async write(bytes: Buffer, offset: number): Promise<void> {
    await this.file.write(bytes, offset);
    if ((this.#unsynced += bytes.length) < MOST_UNSYNCED) return;
    this.#unsynced = 0;
    await this.file.flush();
  }

  clustersOf({ offset, length }: Pick<Structure, 'offset' | 'length'>): number[] {
    return clustersIn(offset, length, this.clusterSize);
  }

  /** For every step of a loop: lets the guest's requests in. Until the switch, it throws if the job is cancelled. */
  async giveWay(): Promise<void> {
    if (performance.now() > this.#turnEnds) {
      await new Promise(setImmediate);
      this.#turnEnds = performance.now() + LONGEST_TURN_MS;
    }
    if (!this.#switched) this.context.signal?.throwIfAborted();
  }

  /**
   * Changes the header. If that fails, the new one may be in the file all the same, while the writer goes on
   * with the old structures. So `restore` puts the old one back, and the draft's clusters are left as leaks.
   */
  async switchOver(change: () => Promise<void>, restore: () => Promise<void>): Promise<void> {
    this.#switched = true;
    this.taken.clear();
    try {
      await change();
    } catch (error) {
      this.context.allocator.leaked = true;
      await restore().catch(() => {});
      throw error;
    }
  }

  /** Drops one reference to each cluster. A failure costs only space, which the next writer reclaims. Says whether all went well. */
  async release(clusters: Iterable<number>): Promise<boolean> {
    const { allocator, log } = this.context;
    const batch: number[] = [];
    try {
      for (const cluster of clusters) {
        if (batch.push(cluster) * this.clusterSize < MOST_RELEASED) continue;
        await allocator.release(batch.splice(0));
        await new Promise(setImmediate);
      }
      if (batch.length > 0) await allocator.release(batch);
      return true;
    } catch (error) {
      log.error({ event: 'error' }, explain(error).message);
      return false;
    }
  }
}

/** Runs `edit`, and gives the draft's clusters back if it fails. */
export async function withDraft(
  context: LiveContext,
  edit: (draft: LiveDraft) => Promise<void>,
): Promise<void> {
  const draft = new LiveDraft(context);
  try {
    await edit(draft);
  } catch (error) {
    await draft.release(draft.taken);
    throw error;
  }
}
