// The BSD disk label, which divides a whole disk, or a partition of an MBR (in BSD's words, a slice).
import { struct } from '../../base/struct.js';
import { SECTOR } from '../../base/units.js';
import {
  isSameSpan,
  SECTOR_SIZES,
  wordsCancel,
  type TableEntry,
  type Span,
  type Table,
  type Warn,
} from './table.js';

const MAGIC = 0x82564557;
const LABEL_FIELDS = {
  magic: [0, 'u32'],
  sectorSize: [40, 'u32'],
  openBsdVersion: [114, 'u16'],
  secondMagic: [132, 'u32'],
  count: [138, 'u16'],
} as const;
const ENTRIES_AT = 148;
const ENTRY_SIZE = 16;
/** Only version 1 of OpenBSD's label has the high halves. */
const ENTRY_FIELDS = {
  sectors: [0, 'u32'],
  start: [4, 'u32'],
  startHigh: [8, 'u16'],
  sectorsHigh: [10, 'u16'],
  type: [12, 'u8'],
} as const;
/** A label is written in the byte order of its machine. */
const LAYOUTS = (['LE', 'BE'] as const).map((order) => ({
  label: struct(order, LABEL_FIELDS),
  entry: struct(order, ENTRY_FIELDS),
}));
/** The second sector on a PC, and within the first on some other machines. */
const PLACES = [...SECTOR_SIZES, 64, 128, 0];
/** As many as fit in a sector. */
const MOST_ENTRIES = 22;
/** Entry `c` covers all that belongs to BSD. */
const WHOLE = 2;
const UNUSED = 0;
const TYPES: Record<number, string> = { 1: 'swap', 7: '4.2BSD' };

interface Label {
  sectorSize: number;
  isSound: boolean;
  /** In use, and numbered by their place in the label. */
  entries: TableEntry[];
  whole?: Span;
}

/** The label among the first bytes of a disk or slice. */
export function bsdLabelIn(head: Buffer): Label | undefined {
  for (const at of PLACES) {
    for (const { label, entry } of LAYOUTS) {
      const { magic, secondMagic, sectorSize, openBsdVersion, count } = label.read(head, at);
      if (magic !== MAGIC || secondMagic !== MAGIC || count > MOST_ENTRIES) continue;
      const high = openBsdVersion === 1 ? 2 ** 32 : 0;
      const all = Array.from({ length: count }, (_, index) => {
        const { type, ...place } = entry.read(head, at + ENTRIES_AT + index * ENTRY_SIZE);
        const letter = String.fromCharCode('a'.charCodeAt(0) + index);
        return {
          type,
          number: index + 1,
          start: place.start + place.startHigh * high,
          sectors: place.sectors + place.sectorsHigh * high,
          description: `BSD partition ${letter}, ${TYPES[type] ?? `type ${type}`}`,
        };
      });
      return {
        sectorSize: SECTOR_SIZES.includes(sectorSize) ? sectorSize : SECTOR,
        isSound: wordsCancel(head.subarray(at, at + ENTRIES_AT + count * ENTRY_SIZE)),
        entries: all.filter(({ type, sectors }) => type !== UNUSED && sectors > 0),
        whole: all[WHOLE]?.type === UNUSED && all[WHOLE].sectors > 0 ? all[WHOLE] : undefined,
      };
    }
  }
  return undefined;
}

const shifted = (entries: TableEntry[], by: number): TableEntry[] =>
  entries.map((entry) => ({ ...entry, start: entry.start + by }));

/** The label at the start of an image. If that is the image of one slice, the label may count from before it. */
export function readBsdDisk(head: Buffer, warn: Warn): Table | undefined {
  const label = bsdLabelIn(head);
  if (!label) return undefined;
  if (!label.isSound) warn('the BSD label fails its checksum');
  const { start = 0, sectors = Infinity } = label.whole ?? {};
  const own = label.entries.filter((entry) => start === 0 || liesIn(entry, { start, sectors }));
  return { scheme: 'BSD', sectorSize: label.sectorSize, entries: shifted(own, -start) };
}

function liesIn({ start, sectors }: Span, outer: Span): boolean {
  return start >= outer.start && start + sectors <= outer.start + outer.sectors;
}

/** The partitions inside `slice`, which begins with `head`. A label may repeat the `known` ones of the MBR. */
export function readBsdSlice(
  head: Buffer,
  slice: Span & { number: number },
  known: Span[],
  warn: Warn,
): TableEntry[] {
  const label = bsdLabelIn(head);
  if (!label) return [];
  const where = `the BSD label in partition ${slice.number}`;
  if (!label.isSound) warn(`${where} fails its checksum`);
  // FreeBSD's newer labels count from the slice. OpenBSD's `c` starts at 0 too, but is the whole disk.
  const isRelative = label.whole?.start === 0 && label.whole.sectors <= slice.sectors;
  return shifted(label.entries, isRelative ? slice.start : 0).filter((entry) => {
    if (known.some((span) => isSameSpan(span, entry))) return false;
    if (!liesIn(entry, slice)) warn(`${where} lists one outside it, which is left out: ${entry.description}`);
    return liesIn(entry, slice);
  });
}
