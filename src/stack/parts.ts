// An image's extents and segments. There may be thousands, so only those in use hold a descriptor.
import type { Disk } from '../disk/disk.js';
import { damaged } from '../disk/error.js';

const MOST_OPEN = 48;

interface Part {
  open(): Promise<Disk>;
  disk?: Promise<Disk>;
  users: number;
}

/** What must be the same when a part is opened again. */
function signature(disk: Disk): string {
  const { stats } = disk as { stats?: { ino: number; mtimeMs: number } };
  return `${disk.size} ${stats?.ino} ${stats?.mtimeMs}`;
}

export class PartPool {
  /** Least recently used first. */
  readonly #open = new Set<Part>();

  async add(label: string, open: () => Promise<Disk>): Promise<Disk> {
    let first: string | undefined;
    const part: Part = {
      users: 0,
      async open() {
        const disk = await open();
        if ((first ??= signature(disk)) === signature(disk)) return disk;
        await disk.close();
        throw damaged('the file changed while it was in use', { image: label });
      },
    };
    const use = async <T>(act: (disk: Disk) => T | Promise<T>): Promise<T> => {
      try {
        return await act(await this.#acquire(part));
      } finally {
        part.users--;
      }
    };
    const acquire = (): Promise<Disk> => this.#acquire(part);
    return {
      size: await use((disk) => disk.size),
      read: (into, offset) => use((disk) => disk.read(into, offset)),
      async *extents(offset, length) {
        try {
          yield* (await acquire()).extents(offset, length);
        } finally {
          part.users--;
        }
      },
      close: () => this.#shut(part),
    };
  }

  async close(): Promise<void> {
    await Promise.all([...this.#open].map((part) => this.#shut(part)));
  }

  #acquire(part: Part): Promise<Disk> {
    part.users++;
    this.#open.delete(part);
    this.#open.add(part);
    if (part.disk) return part.disk;
    for (const other of this.#open) {
      if (this.#open.size <= MOST_OPEN) break;
      if (other.users === 0) void this.#shut(other);
    }
    return (part.disk = part.open().catch((error: unknown) => {
      part.disk = undefined;
      this.#open.delete(part);
      throw error;
    }));
  }

  async #shut(part: Part): Promise<void> {
    const { disk } = part;
    part.disk = undefined;
    this.#open.delete(part);
    await disk?.then((opened) => opened.close()).catch(() => {});
  }
}
