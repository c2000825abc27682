// Watches the requests that reach a mount's disks, whatever frontend brings them: which reads wait, and what fails.
import { hasCode, explain } from '../../base/error.js';
import type { Health } from '../../base/health.js';
import { printable } from '../../base/text.js';
import { withBuffer } from '../../disk/buffers.js';
import { isResizable, isWritable, type Disk, type ResizableDisk } from '../../disk/disk.js';
import type { TreeEntry } from '../../exports/tree.js';

export interface WaitingReads {
  count: number;
  /** Of the one that began first. */
  longestSeconds: number;
}

/** A place for one read. Places are used again, so that watching a read allocates next to nothing. */
interface Read {
  /** Infinite while the place is free. */
  since: number;
  offset: number;
  length: number;
  ended(): void;
  failed(error: unknown): void;
}

export class Requests {
  readonly #reads: Read[] = [];
  /** The latest read that failed for no known reason. Repeating it shows whether that has passed. */
  #failedRead?: { subject: string; repeat(): Promise<void> };

  constructor(private readonly health: Health) {
    health.watch(async () => {
      const failed = this.#failedRead;
      await failed?.repeat();
      if (!failed || failed !== this.#failedRead) return;
      this.#failedRead = undefined;
      health.clear(failed.subject);
    });
  }

  get waitingReads(): WaitingReads {
    const now = performance.now();
    const waiting = this.#reads.filter(({ since }) => since <= now);
    const first = waiting.reduce((earliest, { since }) => Math.min(earliest, since), now);
    return { count: waiting.length, longestSeconds: Math.round(now - first) / 1000 };
  }

  /** The same entries, with their disks watched. */
  watch(entries: TreeEntry[]): TreeEntry[] {
    return entries.map((entry) => {
      if ('entries' in entry) return { ...entry, entries: this.watch(entry.entries) };
      return 'disk' in entry ? { ...entry, disk: this.#watched(entry.disk, printable(entry.name)) } : entry;
    });
  }

  /** Callers get the disk's own promises, so no answer comes later for being watched. */
  #watched(disk: Disk, name: string): Disk {
    const watched: Disk & Partial<ResizableDisk> = {
      get size() {
        return disk.size;
      },
      read: this.#readsOf(disk, `reading ${name}`),
      extents: disk.extents.bind(disk),
      findInFiles: disk.findInFiles?.bind(disk),
      willRead: disk.willRead?.bind(disk),
      close: disk.close.bind(disk),
    };
    if (!isWritable(disk)) return watched;
    const [write, sync] = [this.#changes(`writing ${name}`), this.#changes(`syncing ${name}`)];
    watched.write = (data, offset) => write(disk.write(data, offset));
    watched.zero = (offset, length) => write(disk.zero(offset, length));
    watched.flush = () => sync(disk.flush());
    if (isResizable(disk)) watched.resize = (size) => write(disk.resize(size));
    return watched;
  }

  #readsOf(disk: Disk, subject: string): Disk['read'] {
    const free: Read[] = [];
    const newPlace = (): Read => {
      const read: Read = {
        since: Infinity,
        offset: 0,
        length: 0,
        ended() {
          read.since = Infinity;
          free.push(read);
        },
        failed: (error) => {
          this.#readFailed(error, subject, disk, read.offset, read.length);
          read.ended();
        },
      };
      this.#reads.push(read);
      return read;
    };
    return (into, offset) => {
      const reading = disk.read(into, offset);
      const read = free.pop() ?? newPlace();
      read.since = performance.now();
      read.offset = offset;
      read.length = into.length;
      reading.then(read.ended, read.failed);
      return reading;
    };
  }

  /** A source or an overlay that knows the cause has said so by now, and will tell of its end. */
  get #isExplained(): boolean {
    return this.health.conditions.some(({ kind }) => kind !== 'limit-reached');
  }

  #readFailed(error: unknown, subject: string, disk: Disk, offset: number, length: number): void {
    this.health.failed(error);
    if (this.#isExplained) return;
    const repeat = (): Promise<void> =>
      withBuffer(Math.max(0, Math.min(length, disk.size - offset)), async (into) => {
        if (into.length > 0) await disk.read(into, offset);
      });
    this.#failedRead = { subject, repeat };
    this.health.note(subject, 'reads-failing', explain(error).message);
  }

  /** Only EIO is a fault. With any other code, a view has refused something that it cannot hold. */
  #changes(subject: string): (change: Promise<void>) => Promise<void> {
    const { health } = this;
    let isFailing = false;
    const succeeded = (): void => {
      if (isFailing) health.clear(subject);
      isFailing = false;
    };
    const failed = (error: unknown): void => {
      health.failed(error);
      if (!hasCode(explain(error), 'EIO') || this.#isExplained) return;
      isFailing = true;
      health.note(subject, 'writes-failing', explain(error).message);
    };
    return (change) => {
      change.then(succeeded, failed);
      return change;
    };
  }
}
