// Table entries that wait for a sync are also written here, unsynced, so that they outlive the process.
//
// 1. A record is made in the same turn as its entries become pending. So a commit stores all that the records before
//    its `mark` hold, and may retire them.
// 2. Records reach the file one at a time and in order, and none follows one that failed. So after a kill every
//    acknowledged write is in the tables or in an unbroken row of live records.
// 3. A record is retired before a reference that it dropped is released, and before a flush returns. So what a power
//    cut leaves of the log names only counted clusters, and undoes nothing that was flushed.
// 4. The log's clusters are durably zeros before the header names them, and stay as they are until it no longer does.
//
// Whenever `append` says no, the caller commits instead, which is slower and as safe.
import type { KeepableFile, Keeper } from '../../../disk/keeper.js';
import { hasCode } from '../../../base/error.js';
import { alignUp } from '../../../base/units.js';
import { AUTOCLEAR, LIMITS } from '../layout.js';
import { clustersIn } from '../metadata/entry.js';
import { HeaderFullError, type HeaderStore } from '../metadata/header-store.js';
import { geometryOf, type Header } from '../metadata/header.js';
import { withLog, type LogPlace } from '../metadata/log-place.js';
import type { Allocator } from '../write/allocator.js';
import type { Guard } from '../write/guard.js';
import { keeperScript } from './keeper-script.js';
import { encodeRecord, encodeStart, LOG_FORMAT, MOST_WITNESSED, type Item } from './records.js';

const MOST_CLUSTERS = 64;
/** A small disk, or a small quota, leaves few entries to change, and gets a log of this part of its size. */
const PART_OF_DISK = 1 / 64;

/** A point in the log: how many bytes of records lie before it, and how many bytes of the file those speak of. */
export interface LogMark {
  position: number;
  witnessed: number;
}

/** Version 2 has no bit by which QEMU would void a log, and a replay would have no data file at hand. */
export function canHaveLog(header: Header): boolean {
  return header.version > 2 && !geometryOf(header).external;
}

export class WriteLog {
  readonly #capacity: number;
  #start: LogMark = { position: 0, witnessed: 0 };
  #end = this.#start;
  /** A record before this position is missing from the file. */
  #wholeFrom = 0;
  #lastWrite: Promise<unknown> = Promise.resolve();
  #keeper?: Keeper;

  private constructor(
    private readonly file: KeepableFile,
    private readonly place: LogPlace,
  ) {
    this.#capacity = place.length - LOG_FORMAT.ringAt;
  }

  /** Gives none if the file or the header has no room for it. */
  static async start(
    file: KeepableFile,
    store: HeaderStore,
    allocator: Allocator,
    guard: Guard,
  ): Promise<WriteLog | undefined> {
    const { clusterSize } = geometryOf(store.header);
    const fitting = alignUp(
      LOG_FORMAT.ringAt +
        1 +
        Math.floor(Math.min(store.header.size, allocator.quota?.limit ?? Infinity) * PART_OF_DISK),
      clusterSize,
    );
    const length = Math.min(fitting, MOST_CLUSTERS * clusterSize, LIMITS.writeLogBytes);
    let place: LogPlace | undefined;
    try {
      // The log lies behind the first reserve, so that it leaves no gap in an overlay that stays small.
      await allocator.stockUp();
      place = { offset: (await allocator.takeRun(length / clusterSize)) * clusterSize, length };
      guard.add({ what: 'write log', ...place });
      await file.flush();
      await store.update((header) => withLog(header, place));
      return new WriteLog(file, place);
    } catch (error) {
      if (error instanceof HeaderFullError)
        await allocator.release(clustersIn(place!.offset, length, clusterSize));
      else if (place || !hasCode(error, 'ENOSPC', 'EFBIG')) throw error;
      return undefined;
    }
  }

  get mark(): LogMark {
    return this.#end;
  }

  /** Whether a commit should begin now, so that it ends before the log is full. */
  get isHalfFull(): boolean {
    return !this.#fits(this.#end, 1 / 2);
  }

  /** Says whether the items are in the log, and a keeper will replay them. */
  append(items: Item[]): boolean | Promise<boolean> {
    const { position } = this.#end;
    const record = encodeRecord(items, position);
    const end = { position: position + record.length, witnessed: this.#end.witnessed };
    for (const { length } of items) end.witnessed += length;
    this.#keeper ??= this.file.startKeeper?.(keeperScript(this.place));
    if (!this.#keeper?.isWaiting || !this.#isWhole || !this.#fits(end, 1)) return false;
    this.#end = end;
    return this.#inTurn(() => this.#writeRecord(record, position));
  }

  /** Takes the records before `mark` out of the log. Their entries must be stored. */
  retire(mark: LogMark): Promise<void> {
    return this.#inTurn(async () => {
      if (mark.position <= this.#start.position) return;
      await this.file.write(encodeStart(mark.position), this.place.offset);
      this.#start = mark;
    });
  }

  /** For after a failed sync: the page cache may show data that will never reach the disk, so nothing may be replayed. */
  async abandon(): Promise<void> {
    this.#wholeFrom = Infinity;
    await this.#keeper?.dismiss();
    await this.retire(this.#end).catch(() => {});
  }

  /** Ends the keeper, which has the image locked. Live records stay for the next opening. */
  async close(): Promise<void> {
    await this.#keeper?.close();
  }

  /** Durably voids a closed log that has no live records. Returns its clusters. */
  async remove(store: HeaderStore): Promise<number[]> {
    await store.setFields({ autoclear: store.header.autoclear & ~AUTOCLEAR.writeLog });
    return clustersIn(this.place.offset, this.place.length, 1 << store.header.clusterBits);
  }

  get #isWhole(): boolean {
    return this.#start.position >= this.#wholeFrom;
  }

  #fits({ position, witnessed }: LogMark, part: number): boolean {
    const start = this.#start;
    return (
      position - start.position <= part * this.#capacity &&
      witnessed - start.witnessed <= part * MOST_WITNESSED
    );
  }

  #inTurn<T>(write: () => Promise<T>): Promise<T> {
    return (this.#lastWrite = this.#lastWrite.then(write, write));
  }

  async #writeRecord(record: Buffer, position: number): Promise<boolean> {
    if (!this.#isWhole) return false;
    const ring = this.place.offset + LOG_FORMAT.ringAt;
    const at = position % this.#capacity;
    const room = this.#capacity - at;
    try {
      await this.file.write(record.length > room ? record.subarray(0, room) : record, ring + at);
      if (record.length > room) await this.file.write(record.subarray(room), ring);
      return true;
    } catch {
      this.#wholeFrom = Math.max(this.#wholeFrom, this.#end.position);
      return false;
    }
  }
}
