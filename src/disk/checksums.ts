// The checksums that an image or a wrapper stores, as it offers them to whoever reads all of the disk.
import type { Disk } from './disk.js';
import type { Range } from './salvage.js';

interface ChecksumFacts {
  /** What it covers, for people, unescaped: `data fork`, `member disk.img`. */
  readonly name: string;
  /** `crc32`, or a name that `crypto.createHash` takes. */
  readonly algorithm: string;
  /** In lower-case hex. A CRC has eight digits: see `crcInHex`. */
  readonly stored: string;
  /** Set if opening has checked it, so that only `verify` need compute it again. */
  readonly checkedOnOpen?: boolean;
}

/** A checksum of plain bytes. All those of one source share a pass over it. */
export interface RangeChecksum extends ChecksumFacts {
  /** Leave it out for the image's own disk, which is read anyway. */
  readonly source?: Disk;
  /** In ascending order, without overlap. The whole source by default. */
  ranges?(): Iterable<Range>;
}

/** Any other, such as a hash of hashes. */
export interface ComputedChecksum extends ChecksumFacts {
  /** How many bytes `compute` reads, for the progress bar. */
  readonly length: number;
  /** Returns lower-case hex. It awaits `advance` after each read, which throws if the user has interrupted. */
  compute(advance: (bytes: number) => Promise<void>): Promise<string>;
}

/** That of a file which is packed with the disk and is no part of it, such as an appliance's descriptor. */
export interface FileChecksum extends ChecksumFacts {
  readonly length: number;
  /** The caller closes what it returns. */
  readonly open: () => Promise<Disk>;
}

export type StoredChecksum = RangeChecksum | ComputedChecksum | FileChecksum;

/** It is called once the image and its chain are open. */
export type ListChecksums = () => Promise<StoredChecksum[]>;

export function crcInHex(crc: number): string {
  return crc.toString(16).padStart(8, '0');
}

/**
 * Those of an image and of the wrappers around it, outermost first. `sameAsDisk` is the file that the
 * wrappers hold, if the image's disk has just those bytes.
 */
export function joinChecksums(lists: (ListChecksums | undefined)[], sameAsDisk?: Disk): ListChecksums {
  return async () => {
    let checksums: StoredChecksum[] = [];
    // An archive lists those of the files that have been opened, and an image may open more of them first.
    for (const list of lists.toReversed()) checksums = [...((await list?.()) ?? []), ...checksums];
    return checksums.map((checksum) =>
      'source' in checksum && checksum.source === sameAsDisk ? { ...checksum, source: undefined } : checksum,
    );
  };
}
