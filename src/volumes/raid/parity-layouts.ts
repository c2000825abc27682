// Which member holds what in each row of RAID 4, 5 and 6. Layouts have Linux's numbers.
import { unsupported } from '../../base/error.js';
import { powerOfTwo } from './galois.js';

export interface Row {
  /** The members that hold its chunks of data, in order. */
  data: number[];
  p: number;
  q?: number;
  /** By member, the factor of its data in Q. */
  weights: number[];
}

export const LEFT_SYMMETRIC = 2;
export const PARITY_LAST = 5;
/** RAID 6 layouts from this number on are those of RAID 5, with Q on a last member. */
const Q_LAST = 16;

interface ParityLayout {
  p(row: number, count: number): number;
  /** Set if data starts after the parity and wraps around. Otherwise it starts on the first member. */
  wraps?: boolean;
  isQBeforeP?: boolean;
  /** Set if a weight goes by the member's number, as in DDF, and not by its place after Q. */
  isDdf?: boolean;
}

const left = (row: number, count: number): number => count - 1 - (row % count);
const right = (row: number, count: number): number => row % count;

const LAYOUTS: Record<number, ParityLayout> = {
  0: { p: left },
  1: { p: right },
  [LEFT_SYMMETRIC]: { p: left, wraps: true },
  3: { p: right, wraps: true },
  4: { p: () => 0 },
  [PARITY_LAST]: { p: (_, count) => count - 1 },
};

const RAID6_LAYOUTS: Record<number, ParityLayout> = {
  ...LAYOUTS,
  [PARITY_LAST]: { p: (_, count) => count - 2 },
  8: { p: right, isDdf: true },
  9: { p: (row, count) => left(row + 1, count), isDdf: true },
  10: { p: left, wraps: true, isQBeforeP: true, isDdf: true },
};

/** All members, from `first` on and around. */
const ring = (count: number, first: number): number[] =>
  Array.from({ length: count }, (_, index) => (first + index) % count);

/** The rows of one turn of the pattern. */
export function rowsOf(parities: 1 | 2, number: number, count: number): Row[] {
  const isQLast = parities === 2 && number >= Q_LAST;
  const layout = isQLast ? LAYOUTS[number - Q_LAST] : (parities === 2 ? RAID6_LAYOUTS : LAYOUTS)[number];
  if (!layout) throw unsupported(`its parity has the unknown layout ${number}`);
  const turning = isQLast ? count - 1 : count;
  return Array.from({ length: turning }, (_, row) => {
    const p = layout.p(row, turning);
    const beside = (p + (layout.isQBeforeP ? count - 1 : 1)) % count;
    const q = parities === 1 ? undefined : isQLast ? count - 1 : beside;
    const isData = (member: number): boolean => member !== p && member !== q;
    const weighed = q === undefined ? [] : layout.isDdf ? ring(count, 0) : ring(count, q).filter(isData);
    const weights: number[] = [];
    weighed.forEach((member, place) => (weights[member] = powerOfTwo(place)));
    return { data: ring(turning, layout.wraps ? p : 0).filter(isData), p, q, weights };
  });
}
