// A file on the way from a location to its disk: the one at the location, or one that a wrapper holds.
import type { Disk } from '../disk/disk.js';
import type { Image, Opener } from '../formats/format.js';
import type { Location } from '../sources/location.js';
import type { Candidate } from '../wrappers/candidate.js';
import type { WrapperOpener } from '../wrappers/wrapper.js';

/** A file and the files around it. */
export type PlacedFile = Omit<Opener, 'options' | 'parent' | 'unlock'> &
  Candidate &
  Pick<WrapperOpener, 'hasQuery'>;

export interface PeeledFile {
  around: PlacedFile;
  /** The wrappers that it lies in, outermost first. */
  wrappers: string[];
  /** What those wrappers tell of themselves. */
  facts: [name: string, value: string][];
  /** What they store to be checked against. */
  checksums?: Image['checksums'];
  /** What a mount's files are named after. */
  shownName: string;
  /**
   * Names these exact bytes from one run to the next, for what is cached about them. Absent if their
   * source cannot tell whether they have changed. It may hold a secret, so store only its hash.
   */
  identity?: string;
  /** Of the file that it is or lies in. */
  location: Location;
  /** The size of the files that its wrappers were read from. */
  outerSize?: number;
  /** The compressed file that it lies in, if that has blocks too large for scattered reads. */
  largeBlocksIn?: Disk;
  /** Set if one of its wrappers is encryption. */
  decrypted?: boolean;
  /** Set if it lies in an archive. */
  member?: PlaceInArchive;
  /** What is left of --disk for the archives within it. */
  wantedDisk?: string;
  /** Set if it is recognised by the rules in `recognise/first-rules.ts`. */
  firstRules?: boolean;
  /** Of the outermost archive in which the first of several disks was taken. */
  unchosen?: Image['unchosen'];
}

/** A file's place in an archive, where its parents must be too. */
export interface PlaceInArchive {
  /** Through all the archives that it lies in. */
  readonly path: string;
  /** Whether a name that the file records leads to no member. */
  lacks(name: string): boolean;
  /** The member that the file names as its parent, if the policy lets it. */
  parent(name: string, guessed: boolean): Promise<PeeledFile>;
}
