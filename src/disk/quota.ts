// --overlay-limit: the room that all of a mount's writes may take together.
import { VdmountError } from '../base/error.js';
import type { Health } from '../base/health.js';
import { formatSize, KiB, MiB } from '../base/units.js';

const SUBJECT = '--overlay-limit';
/** An overlay's usual cluster. With less than this left, nothing new fits. */
const LEAST_ROOM = 64 * KiB;
/** After a larger write was refused, so much room counts as room again. */
const AMPLE_ROOM = MiB;

export class Quota {
  used = 0;
  /** Each gives back the room that its holder has no more use for, such as what was trimmed since the last flush. */
  readonly reclaimers = new Set<() => Promise<void>>();
  #wanted = LEAST_ROOM;

  constructor(
    readonly limit: number,
    private readonly health: Health,
  ) {
    health.watch(async () => {
      if (this.free < this.#wanted) await this.#reclaim();
      if (this.free < LEAST_ROOM) this.#noteReached();
    });
  }

  get free(): number {
    return Math.max(0, this.limit - this.used);
  }

  /** Throws unless so much is free. Charge it in the same turn. */
  require(bytes: number): void {
    if (bytes <= this.free) return;
    this.#wanted = Math.min(bytes, AMPLE_ROOM);
    throw new VdmountError('ENOSPC', `${SUBJECT}: ${this.#noteReached()}`, { cause: Quota });
  }

  /** Never refuses: what keeps an image sound must be written even at the limit. Negative for room given back. */
  charge(bytes: number): void {
    this.used += bytes;
    if (bytes >= 0 || this.free < this.#wanted) return;
    this.#wanted = LEAST_ROOM;
    this.health.clear(SUBJECT);
  }

  /** Runs `change`, and if it is refused, once more with all room given back. Hold no lock that a flush needs. */
  retrying(change: () => Promise<void>): Promise<void> {
    return change().catch(async (error: unknown) => {
      if (!isOverQuota(error)) throw error;
      await this.#reclaim();
      return change();
    });
  }

  async #reclaim(): Promise<void> {
    // A failure is for that holder's own next flush to report.
    await Promise.allSettled([...this.reclaimers].map((reclaim) => reclaim()));
  }

  #noteReached(): string {
    const reason = `${formatSize(this.used)} of ${formatSize(this.limit)} are used`;
    this.health.note(SUBJECT, 'limit-reached', reason);
    return reason;
  }
}

export function isOverQuota(error: unknown): boolean {
  return error instanceof VdmountError && error.cause === Quota;
}
