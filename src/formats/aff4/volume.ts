// One AFF4 file: a zip archive whose entries, called segments, are named after the objects that they belong to.
import { Mutex } from 'async-mutex';
import { LRUCache } from 'lru-cache';
import { openPacked } from '../../codecs/stream/packed-stream.js';
import type { Unpacking } from '../../codecs/stream/unpacking.js';
import { allData, type Disk } from '../../disk/disk.js';
import { unsupported } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { formatSize, KiB } from '../../base/units.js';
import { readZipDirectory, type ZipDirectory, type ZipEntry } from '../../wrappers/zip/directory.js';
import { dataOffset, readEntry, streamOf } from '../../wrappers/zip/entry.js';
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

/**
 * What `plainName` may have made of the member for `urn`. By the standard, a member's name escapes the escapes
 * of its URN. Some writers do not, and pyaff4 escapes a letter that is not ASCII by its number.
 */
function spellingsOf(urn: string): string[] {
  const bare = urn.replace(/^\/+/, '');
  if (!/[%\P{ASCII}]/u.test(bare)) return [bare];
  const byNumber = bare.replace(/[%\P{ASCII}]/gu, (letter) => `%${letter.codePointAt(0)!.toString(16)}`);
  return [bare, plainName(bare), plainName(byNumber)];
}

export class ZipVolume {
  readonly #compressed = new Map<string, Disk>();
  /** Those too large to hold in memory. */
  readonly #unpacked = new Map<string, Promise<Disk>>();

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
    for (const spelling of [relative, name].flatMap(spellingsOf)) {
      const entry = this.zip.entry(spelling);
      if (entry) return entry;
    }
    return undefined;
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

  /** With `unpacking`, a compressed one may have any size. */
  async segment(name: string, unpacking?: () => Promise<Unpacking>): Promise<Segment | undefined> {
    const entry = this.#entry(name);
    if (!entry) return undefined;
    const { size, crc32 } = entry;
    if (entry.method === METHOD.stored && entry.storedSize === size && !(entry.flags & FLAG.encrypted))
      return { file: this.zip.file, at: await dataOffset(this.zip, entry), size, crc32 };
    if (size > MAX_COMPRESSED_SEGMENT && unpacking) {
      // The name keeps apart what the cache holds of a set's volumes.
      const open = async (): Promise<Disk> => {
        const stream = await streamOf(this.zip, entry);
        return openPacked(
          { ...stream, name: `${stream.name} of ${printable(this.name)}` },
          await unpacking(),
        );
      };
      if (!this.#unpacked.has(entry.name)) this.#unpacked.set(entry.name, open());
      return { file: await this.#unpacked.get(entry.name)!, at: 0, size, crc32 };
    }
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

  async close(): Promise<void> {
    for (const disk of this.#compressed.values()) decoded.delete(disk);
    for (const opened of await Promise.allSettled(this.#unpacked.values()))
      if (opened.status === 'fulfilled') await opened.value.close();
  }
}
