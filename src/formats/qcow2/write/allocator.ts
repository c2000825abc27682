// Hands out clusters from a reserve, so that most writes touch no refcount.
//
// A cluster in the reserve has refcount 1, lies within the file and reads as zeros. If `durable` is
// set all that has been synced, as the write log needs: a replay counts nothing, and relies on the zeros.
import { Mutex } from 'async-mutex';
import type { ResizableDisk } from '../../../disk/disk.js';
import { clearRange, knownZero } from '../../../disk/io.js';
import type { Quota } from '../../../disk/quota.js';
import { MiB } from '../../../base/units.js';
import { clustersOfRuns, countOf, runsOf, takeFirst, type ClusterRun } from '../metadata/runs.js';
import type { Refcounts } from './refcounts.js';

const FIRST_BATCH = 2 * MiB;
/** A write waits while a batch is counted, so only those that cost a sync grow large. */
const LARGEST_BATCH = { durable: 1024 * MiB, plain: 32 * MiB };
const MOST_CLUSTERS = 16384;

export class Allocator {
  /** Whether some failure may have left a cluster counted that nothing uses. */
  leaked = false;
  /** Clusters from this offset on came from the reserve, and hold nothing but what their entries show. */
  cleanFrom: number;
  readonly #mutex = new Mutex();
  readonly #startSize: number;
  readonly #largestBatch: number;
  #reserve: ClusterRun[] = [];
  #reserved = 0;
  #batchBytes = FIRST_BATCH;
  /** With this few left, the next batch is begun, so that no write has to wait for its sync. */
  #lowWater = 0;

  constructor(
    private readonly file: ResizableDisk,
    readonly refcounts: Refcounts,
    private readonly clusterSize: number,
    private readonly durable: boolean,
    diskSize: number,
    /** Charged for each cluster from when it is taken until it is free again. The reserve does not count. */
    readonly quota?: Quota,
  ) {
    this.#startSize = this.cleanFrom = file.size;
    this.#largestBatch = Math.min(
      LARGEST_BATCH[durable ? 'durable' : 'plain'],
      Math.max(FIRST_BATCH, diskSize),
    );
  }

  /** Makes sure that there is a reserve. */
  stockUp(): Promise<void> {
    return this.#exclusive(() => this.#refill(1));
  }

  /** Throws if the guest may not have so many more clusters. Take them in the same turn. */
  admit(count: number): void {
    this.quota?.require(count * this.clusterSize);
  }

  /** As few runs as the free space allows. */
  async take(count: number): Promise<ClusterRun[]> {
    this.#charge(count);
    try {
      while (this.#reserved < count) await this.#exclusive(() => this.#refill(count));
    } catch (error) {
      this.#charge(-count);
      throw error;
    }
    const taken = takeFirst(this.#reserve, count);
    this.#reserved -= count;
    if (
      this.#reserved < this.#lowWater &&
      this.#reserved * this.clusterSize < (this.quota?.free ?? Infinity)
    ) {
      this.#lowWater = 0;
      // Whoever needs the clusters meets the same failure.
      this.#exclusive(() => this.#refill(this.#reserved + 1)).catch(() => {});
    }
    return taken;
  }

  /** The first of `count` consecutive clusters. Several may be pointed to only after a sync. */
  async takeRun(count: number): Promise<number> {
    if (count === 1) return (await this.take(1))[0]!.first;
    return this.#exclusive(async () => {
      const first = await this.refcounts.findRun(count);
      await this.#makeRoom([{ first, count }]);
      await this.refcounts.adjust(clustersOfRuns([{ first, count }]), 1);
      this.#charge(count);
      return first;
    });
  }

  /** Runs `work` while no refcount changes. */
  whileIdle<T>(work: () => Promise<T>): Promise<T> {
    return this.#mutex.runExclusive(work);
  }

  /** Drops one reference to each cluster. The tables that pointed to them must have changed durably. */
  release(clusters: number[]): Promise<void> {
    return this.#exclusive(async () => {
      const freed = await this.refcounts.adjust(clusters, -1);
      await this.#clear(runsOf(freed)).finally(() => this.#charge(-freed.length));
    });
  }

  /** Gives the reserve back, and the end of the file that it made. */
  close(): Promise<void> {
    return this.#exclusive(async () => {
      this.#reserved = 0;
      await this.refcounts.adjust(clustersOfRuns(this.#reserve.splice(0)), -1);
      const size = Math.max(this.#startSize, (await this.refcounts.end()) * this.clusterSize);
      if (size < this.file.size) await this.file.resize(size);
    });
  }

  #charge(clusters: number): void {
    this.quota?.charge(clusters * this.clusterSize);
  }

  #exclusive<T>(work: () => Promise<T>): Promise<T> {
    return this.#mutex.runExclusive(work).catch((error: unknown) => {
      this.leaked = true;
      throw error;
    });
  }

  async #refill(needed: number): Promise<void> {
    const missing = needed - this.#reserved;
    if (missing <= 0) return;
    // The file's length stays within a quota too, since holes may take room.
    const allowed = Math.floor((this.quota?.free ?? Infinity) / this.clusterSize) - this.#reserved;
    const batch = Math.min(MOST_CLUSTERS, Math.ceil(this.#batchBytes / this.clusterSize), allowed);
    const free = await this.#makeRoomForMost(
      await this.refcounts.findFree(Math.max(missing, batch)),
      missing,
    );
    await this.refcounts.claim(free);
    if (this.durable) {
      await this.file.flush();
      this.#lowWater = countOf(free) >>> 1;
    }
    const isSparse = await knownZero(this.file, free.at(-1)!.first * this.clusterSize, this.clusterSize);
    this.#reserve = this.#reserve.concat(free);
    this.#reserved += countOf(free);
    // A durable batch costs a sync, so the second is already the largest where unused clusters take no space.
    this.#batchBytes = Math.min(this.#largestBatch, isSparse ? Infinity : 4 * this.#batchBytes);
  }

  async #clear(runs: ClusterRun[]): Promise<void> {
    const { file, clusterSize } = this;
    for (const { first, count } of runs) await clearRange(file, first * clusterSize, count * clusterSize);
  }

  /** A device, a quota or a size limit may have room for only some of the clusters. Returns those. */
  async #makeRoomForMost(free: ClusterRun[], least: number): Promise<ClusterRun[]> {
    try {
      await this.#makeRoom(free);
      return free;
    } catch (error) {
      if (countOf(free) <= least) throw error;
      return this.#makeRoomForMost(takeFirst(free, Math.max(least, countOf(free) >>> 1)), least);
    }
  }

  async #makeRoom(runs: ClusterRun[]): Promise<void> {
    await this.#clear(runs);
    const { first, count } = runs.at(-1)!;
    const end = (first + count) * this.clusterSize;
    if (end > this.file.size) await this.file.resize(end);
  }
}
