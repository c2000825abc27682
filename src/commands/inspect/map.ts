// Which layer holds which part of a disk, in qemu-img's terms.
import { pause } from '../../disk/io.js';
import { chainOf, type OpenLayer } from '../../open/chain.js';
import { openDisks } from '../../exports/index.js';
import { showingOf } from '../../open/shown.js';
import { withSession, type OpenOptions } from '../../open/session.js';
import { allocatedDisk, type Allocation } from '../../open/allocation.js';
import { namesOf } from './info/names.js';

export interface Status {
  /** The layer decides what is read here. */
  present: boolean;
  zero: boolean;
  /** The layer has stored something here. */
  data: boolean;
}

interface MapEntry extends Status {
  start: number;
  length: number;
  depth: number;
  compressed: boolean;
  /** In the layer's file, unless the data is compressed or only QEMU knows. */
  offset?: number;
}

export interface DiskMap {
  /** The layers' names, top first. */
  names: string[];
  start: number;
  end: number;
  entries: AsyncIterable<MapEntry>;
}

export interface MapOptions extends OpenOptions {
  startOffset?: number;
  maxLength?: number;
}

/** QEMU knows no parents for these, so for it a block that they lack is theirs, and zeros. */
const WITHOUT_HOLES = ['vdi', 'vhd'];
/** For QEMU a flat part of these is data, even in a hole of its file. */
const FLAT_IS_DATA = ['vhd', 'vmdk'];

export function statusOf({ kind, depth, at, unwritten }: Allocation, chain: OpenLayer[]): Status {
  const { format = '', parent } = chain[depth] ?? {};
  return {
    present: kind !== 'hole' || (WITHOUT_HOLES.includes(format) && !parent),
    zero: kind !== 'data',
    data: kind === 'data' || unwritten === true || (at !== undefined && FLAT_IS_DATA.includes(format)),
  };
}

export function sameStatus(a: Status, b: Status): boolean {
  return a.present === b.present && a.zero === b.zero && a.data === b.data;
}

function continues(entry: MapEntry, next: MapEntry): boolean {
  const offset = entry.offset === undefined ? undefined : entry.offset + entry.length;
  const alike = sameStatus(entry, next) && entry.compressed === next.compressed;
  return alike && entry.depth === next.depth && next.offset === offset;
}

/** The entries are made as `use` takes them, since there may be millions. */
export function map<T>(name: string, options: MapOptions, use: (map: DiskMap) => Promise<T>): Promise<T> {
  return withSession(options, async (session) => {
    const { top, requireKeysUsed } = await openDisks(session, { image: name, options });
    await requireKeysUsed();
    const layer = top.addMbr ? (await showingOf(session, top)).layer : top;
    const [chain, disk] = [chainOf(layer), await allocatedDisk(layer, { asQemu: true })];
    const { startOffset: start = 0, maxLength = Infinity } = options;
    const end = Math.max(start, Math.min(disk.size, start + maxLength));

    async function* entries(): AsyncIterable<MapEntry> {
      let entry: MapEntry | undefined;
      for await (const extent of disk.extents(start, end - start)) {
        await pause(session.signal);
        const { offset, length, depth, at, compressed = false } = extent;
        const next = { start: offset, length, depth, ...statusOf(extent, chain), compressed, offset: at };
        if (entry && continues(entry, next)) entry.length += length;
        else {
          if (entry) yield entry;
          entry = next;
        }
      }
      if (entry) yield entry;
    }
    return use({ names: namesOf(name, chain), start, end, entries: entries() });
  });
}
