// Which sectors are encrypted: those below a mark that conversion moves, or those that the map of used space names.
import { firstWhere } from '../../base/search.js';
import { formatSize } from '../../base/units.js';
import { pieced, slice, type Piece } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import type { Range } from '../../disk/salvage.js';
import { gap } from '../gap.js';
import { patched } from '../patched.js';
import { judgedByContent } from './by-content.js';
import { STATE, type MetadataCopy, type Metadata } from './metadata.js';
import { readUsedSpaceMap, type Region } from './used-space.js';

export interface ClearSectors {
  /** Every sector in the clear, where it is stored. */
  disk: Disk;
  /** Further room that BitLocker keeps for itself. */
  reserved: Range[];
  /** Says what fails in a volume of this size, if anything does. */
  gapsUpTo(size: number): string | undefined;
}

export const isWhollyEncrypted = ({ state, nextState }: MetadataCopy): boolean =>
  state === STATE.encrypted && nextState === STATE.encrypted;

export const isWhollyPlain = ({ state, nextState }: MetadataCopy): boolean =>
  state === STATE.decrypted && nextState === STATE.decrypted;

/** A copy says that all below the first offset is encrypted, and all from the second on is plain. */
function marksOf(copy: MetadataCopy, end: number): [number, number] {
  const { nextState, encryptedUpTo: mark, converting } = copy;
  if (isWhollyEncrypted(copy)) return [mark || end, end];
  if (isWhollyPlain(copy)) return [0, 0];
  return [Math.max(0, nextState === STATE.encrypted ? mark : mark - converting), mark + converting];
}

export function sectorsByMark(plain: Disk, decrypted: Disk, { copies }: Metadata): ClearSectors {
  const marks = copies.flatMap((copy) => marksOf(copy, plain.size));
  const [low, high] = [Math.min(...marks), Math.max(...marks)];
  const doubt = gap(high - low, 'BitLocker was converting this part');
  return {
    disk: patched(plain, [
      { offset: 0, disk: slice(decrypted, 0, low) },
      { offset: low, disk: doubt },
    ]),
    reserved: [],
    gapsUpTo: (size) =>
      Math.min(high, size) > low
        ? `${formatSize(Math.min(high, size) - low)} from byte ${low} may be half converted`
        : undefined,
  };
}

export async function sectorsByMap(plain: Disk, decrypted: Disk, metadata: Metadata): Promise<ClearSectors> {
  const { chunkSize, regions, converting, reserved } = await readUsedSpaceMap(plain, metadata);
  const doubtful = judgedByContent(plain, decrypted, metadata.sectorSize);
  const endOf = ({ offset, length }: Region): number => offset + length;

  function locate(at: number): Piece {
    const region = regions[firstWhere(regions.length, (index) => endOf(regions[index]!) > at)];
    if (!region || at < region.offset)
      return { disk: doubtful, at, length: (region?.offset ?? plain.size) - at };
    if (!region.bitmap) return { disk: doubtful, at, length: endOf(region) - at };
    const chunk = Math.floor((at - region.offset) / chunkSize);
    const isEncrypted = (region.bitmap[chunk >>> 3]! >> (chunk & 7)) & 1;
    const end = Math.min(endOf(region), region.offset + (chunk + 1) * chunkSize);
    return { disk: isEncrypted ? decrypted : plain, at, length: end - at };
  }

  const lengthOf = (ranges: Range[]): number => ranges.reduce((sum, { length }) => sum + length, 0);
  // No region holds the first sectors, since they are stored elsewhere.
  const known =
    metadata.movedSectors * metadata.sectorSize +
    lengthOf(regions.filter(({ bitmap }) => bitmap)) -
    lengthOf(converting);
  return {
    disk: patched(
      pieced(plain.size, [plain], locate),
      converting.map(({ offset, length }) => ({ offset, disk: slice(doubtful, offset, length) })),
    ),
    reserved,
    gapsUpTo: (size) =>
      known < size
        ? `for ${formatSize(size - known)}, nothing records what is encrypted, so sectors whose content does not show it fail`
        : undefined,
  };
}
