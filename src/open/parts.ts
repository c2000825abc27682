// An image's extents and segments. There may be thousands, so only those in use hold a descriptor.
import { Semaphore } from 'async-mutex';
import type { Disk, Extent, SourceDisk } from '../disk/disk.js';
import { damaged } from '../base/error.js';

/** For the whole process. Each image that has parts adds one, since a read may pass through every image of a chain. */
let mostOpen = 48;
/** The parts that are open, least recently used first. */
const pool = new Set<PooledFile>();
/** For reads that have to open a local file. One read may span a thousand, and none can be closed while it is in use. */
const turns = new Semaphore(8);

/** Changes when the file's bytes do. A device has none, nor has a file whose server gives no ETag or date. */
export function stampOf(file: SourceDisk): string | undefined {
  if (file instanceof PooledFile) return file.stamp;
  const { size, stats, version } = file;
  if (stats) return stats.isFile() ? `${size} ${stats.ino} ${stats.mtimeMs} ${stats.ctimeMs}` : undefined;
  return version && `${size} ${version}`;
}

/** A class, since tens of thousands of these should not each have functions of their own. */
class PooledFile implements SourceDisk {
  // What must be the same when the file is opened again. The size is negative until the first time.
  size = -1;
  stamp?: string;
  willRead?: Disk['willRead'];
  #inode?: number;
  #modified?: number;

  #disk?: Promise<Disk>;
  #users = 0;

  constructor(
    private readonly label: string,
    private readonly open: () => Promise<SourceDisk>,
    /** Nothing local may wait its turn behind a server. */
    private isLocal = false,
  ) {}

  /** Opens it for the first time. */
  async start(): Promise<this> {
    await this.#acquire();
    this.#users--;
    return this;
  }

  read(into: Buffer, offset: number): Promise<void> {
    if (this.#disk || !this.isLocal) return this.#read(into, offset);
    return turns.runExclusive(() => this.#read(into, offset));
  }

  async #read(into: Buffer, offset: number): Promise<void> {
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
    pool.delete(this);
  }

  #acquire(): Promise<Disk> {
    this.#users++;
    pool.delete(this);
    pool.add(this);
    if (this.#disk) return this.#disk;
    for (const other of pool) {
      if (pool.size <= mostOpen) break;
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
    this.isLocal ||= ino !== undefined;
    if (this.size < 0)
      [this.size, this.stamp, this.#inode, this.#modified] = [disk.size, stampOf(disk), ino, mtimeMs];
    // A hint is not worth opening the file again for.
    if (disk.willRead)
      this.willRead ??= (...range) =>
        void this.#disk?.then(
          (open) => open.willRead?.(...range),
          () => {},
        );
    if (disk.size === this.size && ino === this.#inode && mtimeMs === this.#modified) return disk;
    await disk.close();
    throw damaged('the file changed while it was in use', { image: this.label });
  }
}

/** A local file that is closed while others need the descriptors, and opened again when it is read. The caller closes it. */
export function pooledFile(label: string, open: () => Promise<SourceDisk>): Promise<Disk> {
  return new PooledFile(label, open, true).start();
}

/** The parts of one image. */
export class PartPool {
  readonly #parts: Disk[] = [];

  async add(label: string, open: () => Promise<SourceDisk>): Promise<Disk> {
    const part = await new PooledFile(label, open).start();
    if (this.#parts.push(part) === 1) mostOpen++;
    return part;
  }

  async close(): Promise<void> {
    if (this.#parts.length > 0) mostOpen--;
    await Promise.all(this.#parts.splice(0).map((part) => part.close()));
  }
}
