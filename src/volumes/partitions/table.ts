// What the schemes of partitioning have in common.

export type Scheme = 'MBR' | 'GPT' | 'Apple' | 'BSD' | 'Sun';

/** A run of sectors. */
export interface Span {
  start: number;
  sectors: number;
}

export interface TableEntry extends Span {
  number: number;
  /** An MBR's code, or a GPT's GUID. */
  type?: number | string;
  /** Safe to print. */
  description: string;
}

export interface Table {
  scheme: Scheme;
  sectorSize: number;
  entries: TableEntry[];
  /** How many sectors the disk must have, where the table covers more than its entries. */
  sectors?: number;
}

export type Warn = (message: string) => void;

/** Each partition becomes a file. Linux stops at 256. */
export const MAX_PARTITIONS = 1024;

export const SECTOR_SIZES = [512, 1024, 2048, 4096];

/** The sector after the last one that any of the spans covers. */
export function endOf(spans: Span[]): number {
  return Math.max(0, ...spans.map(({ start, sectors }) => (sectors > 0 ? start + sectors : 0)));
}

export function isSameSpan(a: Span, b: Span): boolean {
  return a.start === b.start && a.sectors === b.sectors;
}

/** The checksum of BSD and Sun labels: their 16-bit words cancel out. */
export function wordsCancel(bytes: Buffer): boolean {
  let sum = 0;
  for (let at = 0; at + 2 <= bytes.length; at += 2) sum ^= bytes.readUInt16LE(at);
  return sum === 0;
}
