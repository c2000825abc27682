// An MBR or a Sun label does not say how large its sectors are, and what an image records is often a
// tool's default. So each size is tried, and judged by what then lies at the partitions' starts.
import { isZero } from '../../disk/buffers.js';
import type { Disk } from '../../disk/disk.js';
import { MiB, SECTOR } from '../../base/units.js';
import { readHead, volumeIn } from '../probe/index.js';
import { bsdLabelIn } from './bsd.js';
import { readFirstSector } from './mbr.js';
import { SECTOR_SIZES, type Span, type Warn } from './table.js';

/** How much a find speaks for a sector size. Under a wrong one, a start may well hit another partition's volume. */
const WEIGHT = { smallVolume: 1, signature: 2, fillingVolume: 4 };
/** Counts against a size under which the table overruns the disk, which may still be a truncated one. */
const OVERRUN = 2;
/** Formatters round, so a volume may claim a little more than its partition has. */
const SLACK = 1.02;
const LARGE_SECTOR = 4096;

interface Trial {
  size: number;
  /** Nothing for a start that could not be read. */
  weights: (number | undefined)[];
  found: number;
  score: number;
}

async function weigh(disk: Disk, { start, sectors }: Span, sectorSize: number): Promise<number | undefined> {
  // Damage inside a partition must not hide the table.
  const head = await readHead(disk, start * sectorSize).catch(() => undefined);
  if (!head) return undefined;
  const volume = volumeIn(head);
  const share = (volume?.size ?? 0) / (sectors * sectorSize * SLACK);
  if (share > 1) return 0;
  const madeForSmaller = (volume?.sectorSize ?? sectorSize) < sectorSize;
  if (share > 1 / 2) return WEIGHT.fillingVolume - Number(madeForSmaller);
  // The disk's own start is the same under every size.
  if (start === 0) return 0;
  if (share > 0) return volume?.sectorSize === sectorSize ? WEIGHT.signature : WEIGHT.smallVolume;
  return volume || readFirstSector(head) || bsdLabelIn(head) ? WEIGHT.signature : 0;
}

/** Whether `rival` might have scored as well as `best`, had all its starts been read. */
function mightMatch(rival: Trial, best: Trial): boolean {
  const unread = rival.weights.filter((weight) => weight === undefined).length;
  return unread > 0 && rival.score + unread * WEIGHT.fillingVolume >= best.score;
}

/**
 * For a disk on which no volume can be seen, such as an encrypted one. What speaks for sectors of 4 KiB is that the
 * table then ends where the disk does, or that only then do the partitions begin with any data.
 */
async function isOfLargeSectors(disk: Disk, spans: Span[], sectors: number): Promise<boolean> {
  const unused = disk.size - sectors * LARGE_SECTOR;
  if (unused < 0) return false;
  async function inUse(size: number): Promise<number> {
    const heads = await Promise.all(
      spans.map(({ start }) => readHead(disk, start * size).catch(() => undefined)),
    );
    return heads.filter((head) => head && !isZero(head)).length;
  }
  const [large, small] = await Promise.all([inUse(LARGE_SECTOR), inUse(SECTOR)]);
  const endsWithDisk = unused <= Math.min(disk.size / 8, Math.max(2 * MiB, disk.size / 100));
  return endsWithDisk ? large >= small : large === spans.length && small === 0;
}

/** `sectors` is how many the table covers. `expected` wins unless the data speaks for another size. */
export async function confirmSectorSize(
  disk: Disk,
  { spans, sectors, expected }: { spans: Span[]; sectors: number; expected: number },
  warn: Warn,
): Promise<number> {
  const fits = (size: number): boolean => sectors * size <= disk.size;
  async function trial(size: number): Promise<Trial> {
    const weights = await Promise.all(spans.map((span) => weigh(disk, span, size)));
    const found = weights.reduce((sum: number, weight = 0) => sum + weight, 0);
    return { size, weights, found, score: found - (fits(size) ? 0 : OVERRUN) };
  }

  const first = await trial(expected);
  const others = SECTOR_SIZES.filter((size) => size !== expected);
  const filled = first.weights.filter((weight) => weight === WEIGHT.fillingVolume).length;
  if (filled === spans.length || (filled > 0 && !others.some(fits))) return expected;

  const trials = [first, ...(await Promise.all(others.map(trial)))];
  const [best, second] = trials.sort((a, b) => b.score - a.score) as [Trial, Trial];
  if (best.found === 0 && best.size === SECTOR && (await isOfLargeSectors(disk, spans, sectors)))
    return LARGE_SECTOR;
  const isSure =
    best.found === 0
      ? !fits(best.size * 2) && second.found === 0
      : (second.found === 0 || second.score < best.score) &&
        (best.size === SECTOR || best.found > WEIGHT.smallVolume);
  const guess = `the sector size is taken to be ${best.size} bytes`;
  const rival = trials.find((other) => other !== best && mightMatch(other, best));
  if (!isSure) warn(`${guess}, but what lies at the partitions' starts does not confirm it`);
  else if (rival) warn(`${guess}, but a partition's start under sectors of ${rival.size} cannot be read`);
  return best.size;
}
