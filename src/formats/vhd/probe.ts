import { hasMagic, type Sample } from '../../disk/sample.js';
import { FOOTER, FOOTER_MAGIC, HEADER_MAGIC, TYPE } from './layout.js';

type Ends = Omit<Sample, 'name'>;

/** The footer at the file's end, and where it starts. Before 2004, Virtual PC left off its last byte. */
export function endFooter({ tail, size }: Omit<Ends, 'head'>): { bytes: Buffer; at: number } | undefined {
  const short = [0, 1].find((skip) => hasMagic(tail, FOOTER_MAGIC, skip));
  if (short === undefined) return undefined;
  return { bytes: Buffer.concat([tail.subarray(short)], FOOTER.size), at: size - FOOTER.size + short };
}

/** A raw disk may end with a VHD that is stored on it. Only a footer for the whole file counts. */
export function isFixed(ends: Ends): boolean {
  const end = endFooter(ends);
  if (!end) return false;
  const { type, size } = FOOTER.read(end.bytes);
  return type === TYPE.fixed && size === BigInt(end.at);
}

export function probeVhd(ends: Ends): boolean {
  if (hasMagic(ends.head, FOOTER_MAGIC) || isFixed(ends)) return true;
  // A dynamic image that has lost its first sector.
  return hasMagic(ends.head, HEADER_MAGIC, FOOTER.size) && endFooter(ends) !== undefined;
}
