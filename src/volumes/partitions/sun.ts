// Sun's disk label, in a SPARC disk's first sector, and the one that Solaris keeps in a partition of a PC.
import { struct } from '../../base/struct.js';
import { SECTOR } from '../../base/units.js';
import { endOf, wordsCancel, type TableEntry, type Span } from './table.js';

const MAGIC = 0xdabe;
/** Marks a label that has tags, which say what each slice is for. */
const SANITY = 0x600ddeee;
const TAGS = ['unassigned', 'boot', 'root', 'swap', 'usr', 'whole disk', 'stand', 'var', 'home'];
const WHOLE_DISK = 5;

const SPARC = struct('BE', {
  tags: [142, 32],
  sanity: [188, 'u32'],
  heads: [436, 'u16'],
  sectorsPerTrack: [438, 'u16'],
  slices: [444, 64],
  magic: [508, 'u16'],
});
const SPARC_TAG = struct('BE', { tag: [0, 'u16'], flags: [2, 'u16'] });
const SPARC_SLICE = struct('BE', { cylinder: [0, 'u32'], sectors: [4, 'u32'] });
const SPARC_SLICES = 8;

const PC = struct('LE', { sanity: [12, 'u32'], version: [16, 'u32'], count: [30, 'u16'], slices: [72, 192] });
const PC_SLICE = struct('LE', { tag: [0, 'u16'], start: [4, 'u32'], sectors: [8, 'u32'] });
const PC_SLICES = 16;

function entryOf(index: number, tag: number, start: number, sectors: number): TableEntry {
  const purpose = TAGS[tag] ?? `tag 0x${tag.toString(16)}`;
  return { number: index + 1, start, sectors, description: `Sun slice ${index}, ${purpose}` };
}

/** The slice that stands for the whole disk is left out, and gives `sectors`. */
export function sunLabelIn(head: Buffer): { entries: TableEntry[]; sectors: number } | undefined {
  const { tags, sanity, heads, sectorsPerTrack, slices, magic } = SPARC.read(head);
  if (magic !== MAGIC || !wordsCancel(head.subarray(0, SECTOR))) return undefined;
  const all = Array.from({ length: SPARC_SLICES }, (_, index) => {
    const { cylinder, sectors } = SPARC_SLICE.read(slices, index * SPARC_SLICE.size);
    const tag = sanity === SANITY ? SPARC_TAG.read(tags, index * SPARC_TAG.size).tag : 0;
    return { tag, ...entryOf(index, tag, cylinder * heads * sectorsPerTrack, sectors) };
  });
  return {
    entries: all.filter(({ tag, sectors }) => sectors > 0 && tag !== WHOLE_DISK),
    sectors: endOf(all),
  };
}

/** The slices inside `partition`, which begins with `head`. Linux numbers the whole one among them. */
export function readSolarisSlice(head: Buffer, partition: Span, sectorSize: number): TableEntry[] {
  const { sanity, version, count, slices } = PC.read(head, sectorSize);
  if (sanity !== SANITY || version !== 1) return [];
  return Array.from({ length: Math.min(count, PC_SLICES) }, (_, index) => {
    const { tag, start, sectors } = PC_SLICE.read(slices, index * PC_SLICE.size);
    return entryOf(index, tag, partition.start + start, sectors);
  }).filter(({ sectors }) => sectors > 0);
}
