// The ISO 9660 volume of a later session, as on an enhanced CD, counts its sectors from the start of the disc.
// A drive tells the system where the session begins. A plain disk cannot, so its descriptors are repeated
// where a first session has them.
import { concat, slice, zeros } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { readPadded } from '../../disk/io.js';
import { struct } from '../../base/struct.js';
import { hasMagic } from '../../disk/sample.js';
import { FIRST_DESCRIPTOR, MAX_START, USER_DATA } from './layout.js';

const MOST_DESCRIPTORS = 16;
const TYPES = { primary: 1, terminator: 255 };
const ROOT_RECORD_AT = 156;
const RECORD = struct('LE', {
  sector: [2, 'u32'],
  flags: [25, 'u8'],
  nameLength: [32, 'u8'],
  name: [33, 'u8'],
});
const DIRECTORY = 2;
/** Where no header says where the track starts, its root directory is looked for this far. */
const SECTORS_SEARCHED = 512;

export interface Session {
  /** The track's first sector, as its volume counts. */
  start: number;
  /** How many sectors hold the system area and the descriptors. */
  head: number;
  /** Set if the root directory was not found, so that `start` rests on the track's header alone. */
  unconfirmed?: boolean;
}

async function sectorsAt(disk: Disk, first: number, count: number): Promise<Buffer[]> {
  const bytes = Buffer.alloc(count * USER_DATA);
  await readPadded(disk, bytes, first * USER_DATA);
  return Array.from({ length: count }, (_, index) =>
    bytes.subarray(index * USER_DATA).subarray(0, USER_DATA),
  );
}

/**
 * A directory's first record gives its own sector, which confirms where the volume counts from. `address` is
 * what the track's first header says. Nothing for a track with no ISO 9660 volume.
 */
export async function sessionOf(disk: Disk, address = 0): Promise<Session | undefined> {
  const row = await sectorsAt(disk, FIRST_DESCRIPTOR, MOST_DESCRIPTORS);
  const indexOf = (type: number): number =>
    row.findIndex((one) => one[0] === type && hasMagic(one, 'CD001', 1));
  const [primary, terminator] = [row[indexOf(TYPES.primary)], indexOf(TYPES.terminator)];
  if (!primary || terminator < 0) return undefined;
  const head = FIRST_DESCRIPTOR + terminator + 1;
  const root = RECORD.read(primary, ROOT_RECORD_AT).sector;
  const isRoot = (bytes: Buffer): boolean => {
    const { sector, flags, nameLength, name } = RECORD.read(bytes);
    return sector === root && (flags & DIRECTORY) !== 0 && nameLength === 1 && name === 0;
  };
  const fits = (start: number): boolean =>
    start === 0 || (start >= head && start <= Math.min(root, MAX_START));
  for (const start of [0, address].filter(fits)) {
    if (isRoot((await sectorsAt(disk, root - start, 1))[0]!)) return { start, head };
  }
  const index = (await sectorsAt(disk, 0, SECTORS_SEARCHED)).findIndex(isRoot);
  if (index >= 0 && fits(root - index)) return { start: root - index, head };
  return { start: fits(address) ? address : 0, head, unconfirmed: true };
}

/** The whole disc up to the end of `own`. Its files may lie in the `earlier` data tracks, which are in order. */
export function discOf(own: Disk, session: Session, earlier: { disk: Disk; start: number }[]): Disk {
  const parts = [slice(own, 0, session.head * USER_DATA)];
  let size = parts[0]!.size;
  for (const { disk, start } of earlier) {
    const offset = start * USER_DATA;
    const [from, to] = [Math.max(size, offset), Math.min(offset + disk.size, session.start * USER_DATA)];
    if (from >= to) continue;
    parts.push(zeros(from - size), slice(disk, from - offset, to - from));
    size = to;
  }
  return concat([...parts, zeros(session.start * USER_DATA - size), own]);
}
