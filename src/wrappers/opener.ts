// A file and the files around it, as a wrapper or a format is given them.
import { hasCode } from '../base/error.js';
import type { Log } from '../base/report.js';
import type { Disk, SourceDisk } from '../disk/disk.js';
import type { ImageOptions } from '../options/image.js';
import type { Attempt } from '../sources/keyring.js';

/**
 * With `onCorrupt: 'zero'` a format reads damaged blocks as zeros, and logs each range with the event
 * `substitution`. `snapshot` is set for the top image only. `member` is the image's path, if it lies in an archive.
 */
export type FormatOptions = Pick<ImageOptions, 'onCorrupt' | 'snapshot' | 'disk'> & {
  member?: string;
  /** Set if the others of its disks will be opened too. */
  allDisks?: boolean;
};

/** How the names of the files around an image were decoded. */
export interface NameContext {
  /** What --encoding says. */
  readonly encoding?: string;
  /** In an archive, the encoding that its names were read in, unless they are Unicode. */
  readonly listedIn?: string;
}

/**
 * A file and its surroundings. Everything that is opened through it passes the reference
 * policy, and is closed with the image or when opening fails: a format closes no file.
 */
export interface FileOpener extends NameContext {
  readonly file: SourceDisk;
  /** The file's name, without folder or query. */
  readonly name: string;
  readonly label: string;
  readonly options: FormatOptions;
  readonly log: Log;
  /**
   * A file in or below the image's folder, by a relative path with forward slashes. Fails with ENOENT
   * if there is none. Thousands may be open: they share a few descriptors.
   */
  sibling(path: string): Promise<Disk>;
  /** The names in a folder, relative to the image's. Nothing where the source cannot list (HTTP). */
  list(folder?: string): Promise<string[] | undefined>;
  /** The first or last bytes of a file that might be the parent, or nothing if it cannot or may not be read. */
  peek(name: string, length: number, side?: 'start' | 'end'): Promise<Buffer | undefined>;
}

/** Tries each of the user's keys, and then asks for one. Throws if none fits. */
export type Unlock = <T>(attempt: Attempt<T>) => Promise<T>;

/** The means to look at the files beside one. */
export type Neighbours = Pick<FileOpener, 'sibling' | 'list'>;

export function siblingIfThere(opener: Neighbours, path: string): Promise<Disk | undefined> {
  return opener.sibling(path).catch((error: unknown) => {
    if (!hasCode(error, 'ENOENT')) throw error;
    return undefined;
  });
}

export type Reporter = Pick<FileOpener, 'log' | 'label'>;

/** Tells of damage that does not keep the image from opening. `verify` collects these. */
export function noteDamage({ log, label }: Reporter, damage: string): void {
  log.warn({ event: 'damage', image: label }, `${label}: ${damage}`);
}

/**
 * Tells that what is shown may not be the disk, or not all of it. A mount goes on, but `verify` then fails, and
 * a copy needs --salvage. `event` is what the audit trail calls it.
 */
export function noteIncomplete(
  { log, label }: Reporter,
  reason: string,
  event: 'doubt' | 'damage' | 'partitions' | 'unpack' = 'doubt',
): void {
  log.warn({ event, image: label, incomplete: true }, `${label}: ${reason}`);
}
