// When a disk was last written, and a name for its content. Both stay the same from mount to mount while that does.
import type { Disk, WritableDisk } from '../disk/disk.js';
import { foundLike, isWritable } from '../disk/disk.js';
import { KiB } from '../base/units.js';
import { digestOfSamples } from '../open/backing/fingerprint.js';
import {
  digest,
  imagesOf,
  lastModified,
  shortDigest,
  showsWrites,
  stampOfContent,
} from '../open/backing/stamp.js';
import type { FileFacts, OpenLayer } from '../open/chain.js';

/** Partition tables and most superblocks lie in here, and a mount reads it anyway. */
const HEAD = 16 * KiB;
/** A disk with no local file has no time, so it gets one within this year from its version. */
const SOME_YEAR = { start: Date.UTC(2000, 0), length: Date.UTC(2001, 0) - Date.UTC(2000, 0) };

interface AgeOptions {
  /** They select the disk from the layer. */
  choices: unknown[];
  /** Set if a server's validators say nothing. */
  anyCopy?: boolean;
  /** Set if a hypervisor will go by the version. That is worth samples of a disk whose writes leave no trace. */
  thorough?: boolean;
}

export class DiskAge {
  /** In milliseconds. */
  modified: number;
  /** Whether this session has written to the disk. */
  written = false;
  /** Differs wherever the content, as it was opened, may. */
  readonly version: string;

  private constructor(
    private readonly layer: OpenLayer,
    private readonly anyCopy: boolean,
    private readonly traits: string,
  ) {
    this.version = this.#versionOf(layer);
    const number = Buffer.from(this.version, 'base64url').readUIntBE(0, 6);
    this.modified = lastModified(layer) ?? SOME_YEAR.start + (number % SOME_YEAR.length);
  }

  static async of(layer: OpenLayer, { choices, anyCopy = false, thorough }: AgeOptions): Promise<DiskAge> {
    const { disk, inputs } = layer;
    const isDated = (inputs ? imagesOf(layer) : [layer]).every(
      (image) => showsWrites(image) && !(anyCopy && image.location.kind !== 'file'),
    );
    const ranges: [number, number][] | undefined = thorough ? undefined : [[0, Math.min(HEAD, disk.size)]];
    // A disk with damage is served all the same.
    const samples = isDated ? '' : await digestOfSamples(disk, ranges).catch(() => '');
    return new DiskAge(layer, anyCopy, digest(JSON.stringify(choices), samples));
  }

  /** The version that the disk will be opened with, once its file counts as having these facts. */
  versionWith(facts: FileFacts): string {
    return this.#versionOf({ ...this.layer, state: undefined, files: new Map([[this.layer.label, facts]]) });
  }

  /** The disk, with its writes noted here. */
  watch(disk: Disk): Disk {
    if (!isWritable(disk)) return disk;
    const watched: WritableDisk = {
      size: disk.size,
      read: (into, offset) => disk.read(into, offset),
      extents: (offset, length) => disk.extents(offset, length),
      write: (data, offset) => (this.#noteWrite(), disk.write(data, offset)),
      zero: (offset, length) => (this.#noteWrite(), disk.zero(offset, length)),
      flush: () => disk.flush(),
      close: () => disk.close(),
    };
    return foundLike(watched, disk);
  }

  #noteWrite(): void {
    this.written = true;
    this.modified = Date.now();
  }

  #versionOf(layer: OpenLayer): string {
    return shortDigest(stampOfContent(layer, this.anyCopy) + this.traits);
  }
}
