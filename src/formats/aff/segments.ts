// Walking one file's segments. AFF has no index, so this is the only way to find anything.
import type { Disk } from '../../disk/disk.js';
import { readPadded } from '../../disk/io.js';
import { hasMagic } from '../format.js';
import { HEAD, HEAD_MAGIC, MAX_NAME, SIGNATURE, TAIL, TAIL_MAGIC, ZERO_PAGE } from './layout.js';

export interface Segment {
  name: string;
  argument: number;
  /** Where the data lies. */
  at: number;
  length: number;
  /** The data as a zero page's count, which saves a read for each of those. */
  zeros: number;
}

/** One read takes in a segment's tail and the start of the next. */
const SEAM = TAIL.size + HEAD.size + MAX_NAME + ZERO_PAGE.size;

/** The segment that starts at `start`, from the seam there. */
function segmentAt(seam: Buffer, start: number): Segment | undefined {
  const { magic, nameLength, dataLength, argument } = HEAD.read(seam, TAIL.size);
  if (!hasMagic(magic, HEAD_MAGIC) || nameLength > MAX_NAME) return undefined;
  const rest = seam.subarray(TAIL.size + HEAD.size);
  const name = rest.toString('utf8', 0, nameLength);
  const zeros = dataLength === ZERO_PAGE.size ? ZERO_PAGE.read(rest, nameLength).length : 0;
  return { name, argument, at: start + HEAD.size + nameLength, length: dataLength, zeros };
}

/** The length of the segment that ends at this seam. */
function lengthBefore(seam: Buffer): number | undefined {
  const { magic, segmentLength } = TAIL.read(seam);
  return hasMagic(magic, TAIL_MAGIC) ? segmentLength : undefined;
}

const endOf = ({ at, length }: Segment): number => at + length + TAIL.size;

/**
 * Visits each segment whose head and tail agree. Where the chain breaks, the rest is reached backwards
 * from the file's end, and the place of the break is returned.
 */
export async function walkSegments(
  file: Disk,
  visit: (segment: Segment) => Promise<void> | void,
): Promise<number | undefined> {
  const seam = Buffer.alloc(SEAM);
  const moveTo = (offset: number): Promise<void> => readPadded(file, seam, offset - TAIL.size);

  let start = SIGNATURE.length;
  for (await moveTo(start); start < file.size;) {
    const segment = segmentAt(seam, start);
    if (!segment || endOf(segment) > file.size) break;
    await moveTo(endOf(segment));
    if (lengthBefore(seam) !== endOf(segment) - start) break;
    await visit(segment);
    start = endOf(segment);
  }
  if (start >= file.size) return undefined;

  let end = file.size;
  for (await moveTo(end); ;) {
    const before = end - (lengthBefore(seam) ?? Infinity);
    if (before < start) break;
    await moveTo(before);
    const segment = segmentAt(seam, before);
    if (!segment || endOf(segment) !== end) break;
    await visit(segment);
    end = before;
  }
  return start;
}
