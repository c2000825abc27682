// A job is a command that works on a running mount. It runs in its own process, with its user's rights, and has a
// connection to the mount's control socket for as long as it lasts. When that ends, the mount drops all that it kept.
//
// After the command `job` has been answered, each request is a line of JSON, and so is each reply. The bytes of a
// read follow its reply. Mounts outlive upgrades: a call or a field may be added, but none changes its meaning.
import type { Extent } from '../../disk/disk.js';
import type { ErrorCode } from '../../base/error.js';
import { MiB } from '../../base/units.js';
import type { Range } from '../../disk/salvage.js';
import type { Geometry } from '../../disk/geometry.js';
import type { BackupMark, Evidence, OverlayState } from '../../formats/format.js';
import type { BitmapChange } from '../../formats/qcow2/edit/bitmap-actions.js';
import type { FileFacts } from '../../open/chain.js';
import type { Location } from '../../sources/location.js';

export const LONGEST_READ = MiB;
/** How many reads a job may have under way. */
export const MOST_READS = 8;

/** What a job says of itself. */
export interface JobFacts {
  /** Such as `backup`, or `snapshot -c before-update`. */
  command: string;
  pid: number;
  uid?: number;
  /** Who ran sudo. */
  sudo?: string;
  /** The files that it makes. */
  targets?: string[];
}

export interface JobReport extends JobFacts {
  /** The file of the disk that it works on, in a set. */
  disk?: string;
  since: string;
  bytesRead: number;
}

/** One image of the chain. The fields mean what they do in `OpenLayer`. */
export interface LayerFacts {
  format: string;
  name: string;
  label: string;
  location: Location;
  /** Of its disk. */
  size: number;
  fileSize: number;
  files?: [label: string, FileFacts][];
  inner?: { format: string; member?: string };
  variant?: string;
  sectorSize?: number;
  geometry?: Geometry;
  blockSize?: number;
  facts?: [name: string, value: string][];
  ids?: Record<string, string>;
  backing?: { name: string; format?: string };
  qemuIncompatible?: boolean;
  decrypted?: boolean;
  firstRules?: boolean;
  addMbr?: { geometry?: string };
  severalDisks?: boolean;
  volumeCountsAudio?: boolean;
  evidence?: Evidence;
  state?: OverlayState;
}

export interface Description {
  /** Top first. */
  chain: LayerFacts[];
  /** Every file that the mount has opened. */
  sources: [label: string, { size: number; path?: string }][];
  /** Why its disk is not known to be whole. A mount of an earlier release does not say. */
  incomplete?: string[];
  /** Whether a copy is for its owner alone, whatever the modes of the sources. It is, unless the mount says no. */
  ownerOnly?: boolean;
  /** Whether it answers the call `checksums`. */
  listsChecksums?: boolean;
  uuid: string;
  /** The stamp of the top image's base. */
  baseStamp?: string;
}

/** What a job wants to read. */
export interface Wanted {
  /** In place of the disk as it is. */
  snapshot?: string;
  /** Bitmaps to see as they are at the instant. `all` leaves out those that may have missed changes. */
  bitmaps?: string[] | 'all';
  /** Has the profile that is being recorded saved first. */
  profile?: boolean;
}

/** A layer's disk, or the file that it is read from. */
export interface Readable {
  depth: number;
  part: 'disk' | 'file';
  /** In place of the part, the source of this one of the layer's checksums. */
  checksum?: number;
}

/** The fields mean what they do in `StoredChecksum`. One with a `length` is computed by the mount. */
export interface ChecksumFacts {
  name: string;
  algorithm: string;
  stored: string;
  length?: number;
  ranges?: Range[];
  source?: { checksum: number; size: number };
}

export interface Calls {
  /** Has the job shown by `status` and recorded in the audit trail. */
  begin(facts: JobFacts): void;
  /** Answered once the mount has dropped what it kept for the job. */
  end(outcome: { failure?: string }): void;

  /** Does all that takes time before an instant. It replaces any earlier one. */
  prepare(wanted: Wanted): void;
  /** Holds the guest's writes back until `take`, but for no more than `ms`. */
  hold(limit: { ms: number }): void;
  /** The instant is now. `held` says whether writes have been held back ever since `hold`. */
  take(none: object): { held: boolean };
  /** After `take` the top layer is the instant. Before, its disk changes as it is read. */
  describe(none: object): Description;
  read(range: Readable & { offset: number; length: number }): void;
  /** The first extents of the range. */
  extents(range: Readable & { offset: number; length: number }): Extent[];

  /** What a layer stores to check its disk against. */
  checksums(layer: { depth: number }): ChecksumFacts[];
  computeChecksum(which: { depth: number; index: number }): string;

  /** Leaves a prepared bitmap with only the writes since the instant, and stores the mark of its backup. */
  clearBitmap(backup: { name: string; mark: BackupMark }): void;
  /** Undoes `clearBitmap`, if that was done. */
  restoreBitmap(backup: { name: string }): void;

  createSnapshot(snapshot: { name: string }): void;
  deleteSnapshot(snapshot: { name: string }): void;
  /** Adds to what the next `changeBitmap` takes as the bitmap `source` of another image. */
  addRanges(bitmap: {
    source: string;
    granularityBits: number;
    ranges: [start: number, end: number][];
  }): void;
  changeBitmap(change: Omit<BitmapChange, 'rangesElsewhere'>): void;
}

export type Call = keyof Calls;
export type ArgumentOf<C extends Call> = Parameters<Calls[C]>[0];
export type ResultOf<C extends Call> = ReturnType<Calls[C]>;

export interface Request {
  id: number;
  call: Call;
  argument: unknown;
}

export interface Reply {
  /** Absent if the mount has cancelled the job, for the reason in `error`. */
  id?: number;
  result?: unknown;
  error?: { code: ErrorCode; reason: string; image?: string; offset?: number };
  /** How many bytes follow. */
  length?: number;
}
