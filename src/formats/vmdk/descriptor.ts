// The text that says which files make up a disk.
import { isAscii } from 'node:buffer';
import { damaged } from '../../base/error.js';
import { BIOS_LIMITS, capped, chsFrom, IDE_LIMITS, type Chs, type Geometry } from '../../disk/geometry.js';
import { printable } from '../../base/text.js';
import { SECTOR } from '../../base/units.js';
import { isEncoding, recordedText, type RecordedText } from '../../base/encodings.js';
import { MAX_DISK_SIZE, MAX_EXTENTS, MAX_LINE_LENGTH, MAX_LINES, NO_PARENT_CID } from './layout.js';

export interface ExtentLine {
  /** As it stands in the descriptor. */
  line: string;
  /** In upper case, as `type` is. */
  access: string;
  size: number;
  type: string;
  name?: string;
  /** Where a flat extent's bytes begin in its file. */
  start: number;
}

export interface Descriptor extends Pick<RecordedText, 'nameOf'> {
  /** By key in lower case. Of two lines with one key the first counts, as in VirtualBox and QEMU. */
  entries: Map<string, { key: string; value: string }>;
  extents: ExtentLine[];
  /** Lines that are no comment, entry or extent. */
  strays: string[];
}

const ENTRY = /^([\w.:-]+)\s*=\s*(?:"([^"]*)"|([^"#]*))\s*(?:#.*)?$/s;
const EXTENT =
  /^(RW|RDONLY|NOACCESS)\s+(\d+)\s+(\w+)(?:\s*"([^"]+)"(?:\s*(\d+))?(?:\s+\w.*)?)?\s*(?:#.*)?$/is;
/** Skipping such a line would move all later data, or lose the parent. */
const VITAL = /^(RW\b|RDONLY|NOACCESS|parent)|\d\s+(FLAT|SPARSE|ZERO|VMFS|SESPARSE)/i;

/** The code page that a descriptor states. VMware adds a year to some. */
function codePageOf(bytes: Buffer): string | undefined {
  if (isAscii(bytes)) return undefined;
  const label = /^[ \t]{0,99}encoding[ \t]*=[ \t]*"?([\w-]+)/im.exec(bytes.toString('latin1'))?.[1];
  const name = label?.replace(/-2000$/, '');
  return name && !/^utf/i.test(name) && isEncoding(name) ? name : undefined;
}

function bytesIn(sectors: string, line: string): number {
  const bytes = Number(sectors) * SECTOR;
  if (bytes > MAX_DISK_SIZE) throw damaged(`an extent is impossibly large: ${printable(line)}`);
  return bytes;
}

/** Reads up to the first NUL. Throws only if the list of extents or the parent cannot be trusted. */
export function parseDescriptor(bytes: Buffer): Descriptor {
  const { text, nameOf } = recordedText(bytes, codePageOf(bytes));
  const descriptor: Descriptor = { entries: new Map(), extents: [], strays: [], nameOf };
  const lines = text.split(/[\r\n]+/, MAX_LINES + 1);
  if (lines.length > MAX_LINES) throw damaged(`the descriptor has more than ${MAX_LINES} lines`);
  for (const untrimmed of lines) {
    // Single spaces outside quotes keep the patterns from backtracking.
    const line = untrimmed.trim().replace(/("[^"]*")|\s+/g, (_, quoted?: string) => quoted ?? ' ');
    if (!line || line.startsWith('#')) continue;
    if (line.length > MAX_LINE_LENGTH) {
      throw damaged(`a line of the descriptor is longer than ${MAX_LINE_LENGTH} characters`);
    }
    const [, key, quoted, bare = ''] = ENTRY.exec(line) ?? [];
    const [, access, sectors = '', type = '', name, start = '0'] = EXTENT.exec(line) ?? [];
    if (key) {
      const folded = key.toLowerCase();
      if (!descriptor.entries.has(folded))
        descriptor.entries.set(folded, { key, value: quoted ?? bare.trim() });
    } else if (access) {
      const place = { size: bytesIn(sectors, line), start: bytesIn(start, line) };
      descriptor.extents.push({
        line,
        access: access.toUpperCase(),
        type: type.toUpperCase(),
        name,
        ...place,
      });
    } else if (VITAL.test(line)) {
      throw damaged(`this line of the descriptor makes no sense: ${printable(line.slice(0, 200))}`);
    } else descriptor.strays.push(line);
  }
  if (descriptor.extents.length > MAX_EXTENTS) throw damaged(`the disk has more than ${MAX_EXTENTS} extents`);
  return descriptor;
}

export function valueOf({ entries }: Descriptor, key: string): string | undefined {
  return entries.get(key.toLowerCase())?.value;
}

/** A content ID as eight hex digits, or nothing if the text is none. QEMU drops leading zeros. */
export function normalCid(text = ''): string | undefined {
  return /^(?:0x)?([0-9a-f]{1,8})$/i.exec(text)?.[1]?.toLowerCase().padStart(8, '0');
}

/** `name` without what would end a quoted name, or mean a folder, an escape or a parent to some reader. */
export function quotable(name: string): string {
  return name.replace(/["\\|\p{Cc}]|(?<=parentFileName)H(?=int)/gu, '_');
}

const GEOMETRY_KEYS = {
  physical: ['ddb.geometry.cylinders', 'ddb.geometry.heads', 'ddb.geometry.sectors'],
  bios: ['ddb.geometry.biosCylinders', 'ddb.geometry.biosHeads', 'ddb.geometry.biosSectors'],
} as const;

export function geometryIn(descriptor: Descriptor): Geometry {
  const [physical, bios] = [GEOMETRY_KEYS.physical, GEOMETRY_KEYS.bios].map((keys) =>
    chsFrom(keys.map((key) => valueOf(descriptor, key)).join('/')),
  );
  return { physical, bios };
}

/** The disk database's entries for a drive on this adapter, and for the BIOS if its geometry is known. */
export function geometryEntries(adapter: string, drive: Chs, bios?: Chs): Record<string, string> {
  const entries = (
    [cylinders, heads, sectors]: readonly [string, string, string],
    chs: Chs,
  ): Record<string, string> => ({
    [cylinders]: String(chs.cylinders),
    [heads]: String(chs.heads),
    [sectors]: String(chs.sectors),
  });
  return {
    ...entries(GEOMETRY_KEYS.physical, adapter === 'ide' ? capped(drive, IDE_LIMITS) : drive),
    ...(bios && entries(GEOMETRY_KEYS.bios, capped(bios, BIOS_LIMITS))),
  };
}

export interface NewDescriptor {
  cid: string;
  kind: 'monolithicFlat' | 'monolithicSparse' | 'streamOptimized';
  /** Whole sectors. */
  size: number;
  /** The one extent's file, already `quotable`. */
  extent: string;
  database: Record<string, string>;
}

/** VirtualBox insists on this first line and this order; QEMU drops whatever lies between the two CIDs. */
export function formatDescriptor({ cid, kind, size, extent, database }: NewDescriptor): Buffer {
  const place = kind === 'monolithicFlat' ? `FLAT "${extent}" 0` : `SPARSE "${extent}"`;
  const lines = [
    '# Disk DescriptorFile',
    'version=1',
    'encoding="UTF-8"',
    `CID=${cid}`,
    `parentCID=${NO_PARENT_CID}`,
    `createType="${kind}"`,
    '',
    '# Extent description',
    `RW ${size / SECTOR} ${place}`,
    '',
    '# The Disk Data Base',
    '#DDB',
    '',
    ...Object.entries(database).map(([key, value]) => `${key} = "${value}"`),
  ];
  return Buffer.from(`${lines.join('\n')}\n`);
}
