// Free room in a file system. Caches leave some of it alone, and give theirs back when another file needs it.
import { statfsSync } from 'node:fs';
import { constants } from 'node:os';
import { VdmountError } from '../../base/error.js';
import { formatSize, MiB } from '../../base/units.js';

const RESERVE = 128 * MiB;

/** `reserve` is what caches leave of `free`. A file system that tells no sizes counts as endless. */
export function roomIn(folder: string): { free: number; reserve: number } {
  try {
    const { bavail, bsize, blocks } = statfsSync(folder);
    const total = blocks * bsize;
    // Some network and FUSE file systems report no sizes at all.
    if (total > 0) return { free: bavail * bsize, reserve: total > RESERVE ? RESERVE : total / 2 };
  } catch {
    // The folder may have been deleted, with a file in it still open. A write will tell.
  }
  return { free: Infinity, reserve: 0 };
}

/** How much a cache may still take. It is negative if the reserve has been broken into. */
export function spareRoomIn(folder: string): number {
  const { free, reserve } = roomIn(folder);
  return free - reserve;
}

/** Returns how much a cache may still take, and throws if that is less than `needed`. */
export function checkSpareRoom(folder: string, needed: number): number {
  const { free, reserve } = roomIn(folder);
  if (free - reserve >= needed) return free - reserve;
  throw new VdmountError('ENOSPC', `no space is left but the ${formatSize(reserve)} that is kept free`);
}

/** By its number, since Node has no name for a quota that is used up. */
export function isOutOfRoom(error: unknown): boolean {
  const { errno = 0 } = error as NodeJS.ErrnoException;
  return -errno === constants.errno.ENOSPC || -errno === constants.errno.EDQUOT;
}

interface Offer {
  device: number;
  /** Tells whether it has freed anything. */
  giveBack(): Promise<boolean>;
}

const offers = new Set<Offer>();
let reclaiming = Promise.resolve();
let lastFreed = -Infinity;

/** For a cache that could do with less room on `device`. Returns the function that ends the offer. */
export function offerRoom(device: number, giveBack: Offer['giveBack']): () => void {
  const offer = { device, giveBack };
  offers.add(offer);
  return () => void offers.delete(offer);
}

/** For a write that began at `started`, by `performance.now()`, and found no room. Tells whether to try it again. */
export async function reclaimRoom(device: number, started: number): Promise<boolean> {
  reclaiming = reclaiming.then(async () => {
    for (const offer of offers) {
      if (lastFreed >= started) return;
      if (offer.device === device && (await offer.giveBack().catch(() => false)))
        lastFreed = performance.now();
    }
  });
  await reclaiming;
  return lastFreed >= started;
}
