// A volume system maps blocks to blocks: a partition table, RAID, LVM, encryption, shadow copies. It is given disks
// and gives disks, and knows nothing of the systems above and below it. So they nest in any order.
import { explain, hasCode } from '../base/error.js';
import type { Disk } from '../disk/disk.js';
import type { Key } from '../sources/keyring.js';

export type { Key };

/** A disk that may hold volumes: one of the case's images, or a volume that was found in them. */
export interface Member {
  /** As the tree names it. */
  readonly name: string;
  readonly disk: Disk;
  readonly sectorSize?: number;
  readonly isPartition?: boolean;
}

/** Why a volume has no disk. */
export interface Obstacle {
  state: 'locked' | 'missing' | 'damaged' | 'unsupported';
  /** The cause, and what would open it, as a sentence without its full stop. */
  reason: string;
}

/** What cannot be proved whole has no disk, or one that fails with EIO in its gaps. It never has other bytes. */
export type Volume = {
  /** As its own system names it, unescaped: `vg/root`. The tree makes names unique. */
  name: string;
  /** Set if the name means nothing without its member's, as `p1` does. */
  isRelative?: boolean;
  /** Set if it shows its member's own metadata again, and so is not to be searched by the same system. */
  isFlat?: boolean;
  /** Other names that select it, such as a label or a UUID. */
  aliases?: string[];
  /** For people: `RAID 5, degraded`. */
  description: string;
  /** Those that hold its data. */
  members: Member[];
  sectorSize?: number;
  /** Names and values for people, unescaped. Never a key. */
  facts?: [name: string, value: string][];
} & (
  | {
      /** Read-only. Closing it closes no member. */
      disk: Disk;
      /** Says which parts fail, if any do. */
      gaps?: string;
      /** Set if its bytes are stored encrypted. */
      decrypted?: boolean;
    }
  | { disk?: undefined; size?: number; obstacle: Obstacle }
);

export interface Keyring {
  /**
   * Tries each key, and then asks. Nothing if the volume stays locked. `attempt` gives nothing for a wrong key, and
   * changes nothing: it may be called again later, to see whether a spare key fits too.
   */
  unlock<T>(volume: string, attempt: (key: Key) => Promise<T | undefined>): Promise<T | undefined>;
}

export interface VolumeContext {
  readonly keys: Keyring;
  /** The images that the user has named. */
  readonly disks: Member[];
  /** The members found so far that hold nothing known, such as the data of a detached header. */
  readonly blanks: Member[];

  readonly signal: AbortSignal;
}

/** Members that belong together, such as the disks of one array.  */
export interface VolumeSet {
  members: Member[];
  /** A set that is not complete is opened last, since another volume may yet turn out to be the member that it lacks. */
  complete: boolean;
  /** If all that it gives is locked or missing, the set may be opened again, with more keys or members. */
  open(context: VolumeContext): Promise<Volume[]>;
}

/** What each system's `index.ts` exports. */
export interface VolumeSystem {
  /** `members` all bear its signature. It is asked again as more are found, without those of the sets already opened. */
  setsAmong(members: Member[]): Promise<VolumeSet[]>;
}

/** `setsAmong` for a system whose volumes lie in one member. */
export function eachAlone(
  open: (member: Member, context: VolumeContext) => Promise<Volume[]>,
): VolumeSystem['setsAmong'] {
  return async (members) =>
    members.map((member) => ({
      members: [member],
      complete: true,
      open: (context) => open(member, context),
    }));
}

/** What stands for a volume that failed to open with `error`. */
export function obstacleFrom(error: unknown): Obstacle {
  return { state: hasCode(error, 'ENOTSUP') ? 'unsupported' : 'damaged', reason: explain(error).reason };
}
