// A copy is its store laid over the next newer copy, and the newest lies over the volume as it is.
import { firstWhere } from '../../base/search.js';
import { alignUp, SECTOR } from '../../base/units.js';
import { pieced, zeros, type Piece } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { BLOCK } from './catalog.js';
import type { Store } from './store.js';

/** How many blocks are looked at to make one piece of them. */
const LONGEST_RUN = 64;

/** `newer` as it was when the store began. `volume` holds the store. */
export function rolledBack(newer: Disk, { blocks, places }: Store, volume: Disk): Disk {
  return pieced(newer.size, [volume], (offset): Piece => {
    const [block, skip] = [Math.floor(offset / BLOCK), offset % BLOCK];
    const first = firstWhere(blocks.length, (index) => blocks[index]! >= block);
    if (blocks[first] !== block) {
      const end = first < blocks.length ? blocks[first]! * BLOCK : newer.size;
      return { disk: newer, at: offset, length: end - offset };
    }
    const place = places[first]!;
    if (place < 0) return { disk: newer, at: -1 - place + skip, length: BLOCK - skip };
    const follows = (step: number): boolean =>
      blocks[first + step] === block + step && places[first + step] === place + step * BLOCK;
    let run = 1;
    while (run < LONGEST_RUN && follows(run)) run++;
    return { disk: volume, at: place + skip, length: run * BLOCK - skip };
  });
}

/** The volume with zeros in the blocks that were `free`, so that the newest copy does not show later data there. */
export function withoutFree(volume: Disk, free: Uint8Array, { forwardedTo }: Store): Disk {
  for (const block of forwardedTo) free[block >>> 3]! &= ~(1 << (block & 7));
  const isFree = (block: number): number => ((free[Math.floor(block / 8)] ?? 0) >> (block & 7)) & 1;
  const nothing = zeros(volume.size);
  return pieced(volume.size, [volume], (offset) => {
    const block = Math.floor(offset / BLOCK);
    let end = block + 1;
    while (end < block + LONGEST_RUN && isFree(end) === isFree(block)) end++;
    return { disk: isFree(block) ? nothing : volume, at: offset, length: end * BLOCK - offset };
  });
}

export function withOverlays(copy: Disk, { overlays }: Store, volume: Disk): Disk {
  const blocks = Uint32Array.from(overlays.keys()).sort();
  return pieced(copy.size, [volume], (offset) => {
    const [block, skip] = [Math.floor(offset / BLOCK), offset % BLOCK];
    const overlay = overlays.get(block);
    if (!overlay) {
      const next = blocks[firstWhere(blocks.length, (index) => blocks[index]! > block)];
      return { disk: copy, at: offset, length: (next === undefined ? copy.size : next * BLOCK) - offset };
    }
    const isPatched = (at: number): number => (overlay.sectors >>> Math.floor(at / SECTOR)) & 1;
    let end = alignUp(skip + 1, SECTOR);
    while (end < BLOCK && isPatched(end) === isPatched(skip)) end += SECTOR;
    const length = end - skip;
    return isPatched(skip)
      ? { disk: volume, at: overlay.at + skip, length }
      : { disk: copy, at: offset, length };
  });
}
