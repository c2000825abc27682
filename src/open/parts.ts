// An image's extents and segments. There may be thousands, so only those in use hold a descriptor.
import type { Disk, Extent, SourceDisk } from '../disk/disk.js';
import { damaged } from '../base/error.js';

const MOST_OPEN = 48;

/** Changes when the file's bytes do. A device has none, nor has a file whose server gives no ETag or date. */
export function stampOf(file: SourceDisk): string | undefined {
  if (file instanceof Part) return file.stamp;
  const { size, stats, version } = file;
  if (stats) return stats.isFile() ? `${size} ${stats.ino} ${stats.mtimeMs} ${stats.ctimeMs}` : undefined;
  return version && `${size} ${version}`;
}

/** A class, since tens of thousands of these should not each have functions of their own. */
class Part implements SourceDisk {
  // What must be the same when the file is opened again. The size is negative until the first time.
  size = -1;
  stamp?: string;
  #inode?: number;
  #modified?: number;

  #disk?: Promise<Disk>;
  #users = 0;

  constructor(
    private readonly label: string,
    private readonly open: () => Promise<SourceDisk>,
    /** The parts that are open, least recently used first. */
    private readonly pool: Set<Part>,
  ) {}

  /** Opens it for the first time. */
  async start(): Promise<this> {
    await this.#acquire();
    this.#users--;
    return this;
  }

  async read(into: Buffer, offset: number): Promise<void> {
    try {
      await (await this.#acquire()).read(into, offset);
    } finally {
      this.#users--;
    }
  }

  async *extents(offset: number, length: number): AsyncIterable<Extent> {
    try {
      yield* (await this.#acquire()).extents(offset, length);
    } finally {
      this.#users--;
    }
  }

  async close(): Promise<void> {
    const disk = this.#disk;
    this.#forget();
    await disk?.then((opened) => opened.close()).catch(() => {});
  }

  #forget(): void {
    this.#disk = undefined;
    this.pool.delete(this);
  }

  #acquire(): Promise<Disk> {
    const { pool } = this;
    this.#users++;
    pool.delete(this);
    pool.add(this);
    if (this.#disk) return this.#disk;
    for (const other of pool) {
      if (pool.size <= MOST_OPEN) break;
      if (other.#users === 0) void other.close();
    }
    return (this.#disk = this.#openUnchanged().catch((error: unknown) => {
      this.#forget();
      throw error;
    }));
  }

  async #openUnchanged(): Promise<Disk> {
    const disk = await this.open();
    const { ino, mtimeMs } = disk.stats ?? {};
    if (this.size < 0)
      [this.size, this.stamp, this.#inode, this.#modified] = [disk.size, stampOf(disk), ino, mtimeMs];
    if (disk.size === this.size && ino === this.#inode && mtimeMs === this.#modified) return disk;
    await disk.close();
    throw damaged('the file changed while it was in use', { image: this.label });
  }
}

export class PartPool {
  readonly #open = new Set<Part>();

  add(label: string, open: () => Promise<SourceDisk>): Promise<Disk> {
    return new Part(label, open, this.#open).start();
  }

  async close(): Promise<void> {
    await Promise.all([...this.#open].map((part) => part.close()));
  }
}
