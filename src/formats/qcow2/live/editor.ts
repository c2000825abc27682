// The snapshots and bitmaps of an image that is being written. Changes are made one at a time, and what a job is
// reading cannot be changed by another.
import { Mutex } from 'async-mutex';
import type { Disk } from '../../../disk/disk.js';
import { VdmountError } from '../../../base/error.js';
import type { Marks } from '../../../disk/marks.js';
import type { Log } from '../../../base/report.js';
import { printable } from '../../../base/text.js';
import type { WriteGate } from '../../../disk/write-gate.js';
import { applyBitmapChange, type BitmapChange } from '../edit/bitmap-actions.js';
import { granularityBitsFor, withMarks, withRanges } from '../edit/bitmaps.js';
import { findBitmap, flawOf, isEnabled, readBitmaps, readMarks, type Bitmap } from '../metadata/bitmaps.js';
import type { Header } from '../metadata/header.js';
import { findSnapshot, readSnapshots } from '../metadata/snapshots.js';
import type { Qcow2Writer } from '../write/writer.js';
import { addBits, currentBitmaps, editLiveBitmap, listen } from './bitmaps.js';
import { catalogOf } from './catalog.js';
import type { LiveContext } from './draft.js';
import { createLiveSnapshot, deleteLiveSnapshot } from './snapshots.js';

type StateChange = (header: Header) => Header;

/** A bitmap that a job has to itself. It goes on noting writes as ever, so a job that just ends leaves no trace. */
export interface BitmapClaim {
  readonly name: string;
  /** What it had noted at the call of `split`. */
  readonly before: Marks;
  /** Call at the job's instant. */
  split(): void;
  /** Leaves it with only the writes since `split`, and changes the image's state in the same step. */
  clear(change: StateChange): Promise<void>;
  /** Undoes `clear`. */
  restore(change: StateChange): Promise<void>;
  end(): void;
}

function busy(what: string, name: string): VdmountError {
  return new VdmountError(
    'EBUSY',
    `another job is using the ${what} ${printable(name)}; "vdmount status" shows it`,
  );
}

export class LiveEditor {
  readonly #mutex = new Mutex();
  readonly #claimedBitmaps = new Set<string>();
  /** The snapshots that are being read, by their L1 tables. */
  readonly #readers = new Set<{ l1Offset: number }>();

  constructor(
    private readonly writer: Qcow2Writer,
    private readonly file: Disk,
    private readonly gate: WriteGate,
    private readonly log: Log,
  ) {}

  createSnapshot(name: string, signal?: AbortSignal): Promise<void> {
    return this.#edit(signal, (context) => createLiveSnapshot(context, this.gate, name));
  }

  deleteSnapshot(name: string, signal?: AbortSignal): Promise<void> {
    return this.#edit(signal, async (context) => {
      const { l1Offset } = await this.#findSnapshot(name);
      if ([...this.#readers].some((reader) => reader.l1Offset === l1Offset)) throw busy('snapshot', name);
      await deleteLiveSnapshot(context, this.gate, name);
    });
  }

  /** Keeps a snapshot from being deleted until the returned function is called. */
  keepSnapshot(name: string): Promise<() => void> {
    return this.#mutex.runExclusive(async () => {
      const reader = await this.#findSnapshot(name);
      this.#readers.add(reader);
      return () => void this.#readers.delete(reader);
    });
  }

  changeBitmap(change: BitmapChange, signal?: AbortSignal): Promise<void> {
    const { name, actions, granularity } = change;
    return this.#edit(signal, async (context) => {
      if (this.#claimedBitmaps.has(name)) throw busy('bitmap', name);
      const since = listen(
        context,
        actions.some(({ kind }) => kind === 'add')
          ? granularityBitsFor(context.store.header, granularity)
          : findBitmap(await currentBitmaps(context), name).granularityBits,
      );
      try {
        await editLiveBitmap(context, name, since, (draft, bitmaps) =>
          applyBitmapChange(draft, bitmaps, change),
        );
      } finally {
        context.tracker.listeners.delete(since);
      }
    });
  }

  /** The names of the bitmaps that have missed no change. */
  soundBitmaps(): Promise<string[]> {
    return this.#mutex.runExclusive(async () =>
      (await this.#bitmaps())
        .filter((bitmap) => !flawOf(bitmap, this.writer.store.header))
        .map(({ name }) => name),
    );
  }

  /** The bits that a bitmap has now, for a range of the disk. This changes nothing, and needs no claim. */
  marksOf(name: string, start: number, end: number): Promise<Marks> {
    return this.#mutex.runExclusive(async () => {
      const { writer } = this;
      const bitmap = findBitmap(await this.#bitmaps(), name, writer.store.header);
      const tracked = writer.hasBegun ? (await writer.internals()).tracker.tracked : [];
      const unsaved = tracked.find((each) => each.bitmap.tableOffset === bitmap.tableOffset)?.marks;
      return readMarks(this.file, writer.store.header, bitmap, { start, end, unsaved });
    });
  }

  claimBitmap(name: string): Promise<BitmapClaim> {
    return this.#edit(undefined, async (context) => {
      const bitmap = findBitmap(await currentBitmaps(context), name, context.store.header);
      if (this.#claimedBitmaps.has(name)) throw busy('bitmap', name);
      const claim = this.#claim(context, bitmap);
      await addBits(context, bitmap, claim.before).catch((error: unknown) => {
        claim.end();
        throw error;
      });
      return claim;
    });
  }

  /**
   * The file with its header, snapshots and bitmaps as they are now. With `claims` it has, of the sound bitmaps, only
   * those, with the bits that they had when they were split.
   */
  catalog(claims?: BitmapClaim[]): Promise<Disk> {
    return this.#mutex.runExclusive(async () => {
      const bitmaps = (await this.#bitmaps()).map((bitmap) => ({
        bitmap,
        bits: claims?.find(({ name }) => name === bitmap.name)?.before,
      }));
      const { header } = this.writer.store;
      return catalogOf(
        this.file,
        header,
        bitmaps.filter(({ bitmap, bits }) => !claims || bits || flawOf(bitmap, header)),
      );
    });
  }

  #claim(context: LiveContext, bitmap: Bitmap): BitmapClaim {
    const { name, granularityBits } = bitmap;
    const { listeners } = context.tracker;
    const before = listen(context, granularityBits);
    if (!isEnabled(bitmap)) listeners.delete(before);
    let since: Marks;
    const replace = (bits: Marks | undefined, change: StateChange): Promise<void> =>
      this.#edit(undefined, () =>
        editLiveBitmap(context, name, since, async (draft, bitmaps) => {
          const old = findBitmap(bitmaps, name);
          draft.header = change(draft.header);
          return bitmaps.with(
            bitmaps.indexOf(old),
            await (bits ? withMarks(draft, old, bits) : withRanges(draft, old)),
          );
        }),
      );
    this.#claimedBitmaps.add(name);
    return {
      name,
      before,
      split: () => {
        // The instant shows the running writes, which may not have been noted yet.
        if (listeners.delete(before)) for (const { start, end } of this.gate.running) before.mark(start, end);
        since = listen(context, granularityBits);
      },
      clear: (change) => replace(undefined, change),
      restore: (change) => replace(before, change),
      end: () => {
        listeners.delete(before);
        listeners.delete(since);
        this.#claimedBitmaps.delete(name);
      },
    };
  }

  async #findSnapshot(name: string): Promise<{ l1Offset: number }> {
    return findSnapshot((await readSnapshots(this.file, this.writer.store.header)).snapshots, name);
  }

  /** Leaves an image unchanged that nothing has been written to. */
  async #bitmaps(): Promise<Bitmap[]> {
    const { writer } = this;
    const stored = writer.hasBegun ? undefined : await readBitmaps(this.file, writer.store.header);
    return stored && !writer.hasBegun ? stored : currentBitmaps(await writer.internals());
  }

  #edit<T>(signal: AbortSignal | undefined, work: (context: LiveContext) => Promise<T>): Promise<T> {
    return this.#mutex.runExclusive(async () => {
      signal?.throwIfAborted();
      return work({ ...(await this.writer.internals()), log: this.log, signal });
    });
  }
}
