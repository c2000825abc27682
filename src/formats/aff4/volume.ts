// One AFF4 file: a zip archive whose entries, called segments, are named after the objects that they belong to.
import { Mutex } from 'async-mutex';
import { LRUCache } from 'lru-cache';
import { allData, type Disk } from '../../disk/disk.js';
import { unsupported } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { formatSize, KiB } from '../../base/units.js';
import { readZipDirectory, type ZipDirectory, type ZipEntry } from '../../wrappers/zip/directory.js';
import { dataOffset, readEntry } from '../../wrappers/zip/entry.js';
import { FLAG, METHOD } from '../../wrappers/zip/layout.js';
import { DESCRIPTION, MAX_COMPRESSED_SEGMENT } from './layout.js';

/** A segment's bytes: `size` of them, at `at` in `file`. */
export interface Segment {
  file: Disk;
  at: number;
  size: number;
  crc32: number;
}

const LONGEST_URN = 4 * KiB;

/** The segments that a zip compresses, of every open volume. They are decoded one at a time. */
const decoded = new LRUCache<Disk, Buffer>({
  maxSize: MAX_COMPRESSED_SEGMENT + KiB,
  sizeCalculation: ({ length }) => length + KiB,
});
const decoding = new Mutex();

/** Writers differ in what they escape, and in a slash at the start. */
function plainName(name: string): string {
  const bare = name.replace(/^\/+/, '');
  try {
    return decodeURIComponent(bare);
  } catch {
    return bare;
  }
}

export class ZipVolume {
  readonly #compressed = new Map<string, Disk>();

  static async open(file: Disk, name: string): Promise<ZipVolume> {
    const zip = await readZipDirectory(file, { rename: plainName });
    const description = zip.entry(DESCRIPTION);
    const texts = [zip.comment, description && (await readEntry(zip, description, LONGEST_URN))];
    const urns = texts.map((text) => /^aff4:\/\/[^\s\0]+/.exec(text?.toString() ?? '')?.[0]);
    return new ZipVolume(zip, name, urns.findLast(Boolean));
  }

  private constructor(
    private readonly zip: ZipDirectory,
    /** The file's. */
    readonly name: string,
    readonly urn?: string,
  ) {}

  /** `name` is a URN, or a path from the volume's root. */
  #entry(name: string): ZipEntry | undefined {
    const relative = this.urn && name.startsWith(`${this.urn}/`) ? name.slice(this.urn.length) : name;
    return this.zip.entry(plainName(relative)) ?? this.zip.entry(plainName(name));
  }

  sizeOf(name: string): number | undefined {
    return this.#entry(name)?.size;
  }

  has(name: string): boolean {
    return this.#entry(name) !== undefined;
  }

  /** All of a small segment, with its CRC checked. */
  async bytes(name: string, limit: number): Promise<Buffer | undefined> {
    const entry = this.#entry(name);
    return entry && readEntry(this.zip, entry, limit);
  }

  async segment(name: string): Promise<Segment | undefined> {
    const entry = this.#entry(name);
    if (!entry) return undefined;
    const { size, crc32 } = entry;
    if (entry.method === METHOD.stored && entry.storedSize === size && !(entry.flags & FLAG.encrypted))
      return { file: this.zip.file, at: await dataOffset(this.zip, entry), size, crc32 };
    if (size > MAX_COMPRESSED_SEGMENT) {
      const limit = formatSize(MAX_COMPRESSED_SEGMENT);
      throw unsupported(`the zip compresses ${printable(entry.name)}, which is larger than ${limit}`);
    }
    if (!this.#compressed.has(entry.name)) this.#compressed.set(entry.name, this.#decodedOnDemand(entry));
    return { file: this.#compressed.get(entry.name)!, at: 0, size, crc32 };
  }

  #decodedOnDemand(entry: ZipEntry): Disk {
    const load = async (): Promise<Buffer> => {
      const bytes = decoded.get(disk) ?? (await readEntry(this.zip, entry, MAX_COMPRESSED_SEGMENT));
      decoded.set(disk, bytes);
      return bytes;
    };
    const disk: Disk = {
      size: entry.size,
      read: async (into, offset) =>
        void (decoded.get(disk) ?? (await decoding.runExclusive(load))).copy(into, 0, offset),
      extents: allData,
      close: async () => {},
    };
    return disk;
  }

  close(): void {
    for (const disk of this.#compressed.values()) decoded.delete(disk);
  }
}
