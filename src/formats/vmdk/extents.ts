// A disk is its extents, end to end.
import { MappedDisk } from '../../disk/block-map.js';
import { posix } from 'node:path';
import type { Disk, Extent } from '../../disk/disk.js';
import { damaged, explain, unsupported, VdmountError } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { salvageFor } from '../../disk/salvage.js';
import { firstWhere } from '../../base/search.js';
import { printable } from '../../base/text.js';
import { SECTOR } from '../../base/units.js';
import type { Opener } from '../format.js';
import { noteDamage } from '../../wrappers/opener.js';
import { hasMagic } from '../../disk/sample.js';
import type { ExtentLine } from './descriptor.js';
import { isRooted, withSlashes, type Surroundings } from './files.js';
import { GrainMap, type Answer } from './grain-map.js';
import { openHosted } from './hosted.js';
import { COWD_MAGIC, HOSTED_MAGIC, MAX_DISK_SIZE, SE_MAGIC } from './layout.js';
import { openCowd, openSeSparse } from './vmfs.js';

const OPENED_AT_ONCE = 16;

/** An opened extent. With neither `flat` nor `map` it is zeros, unless it is `barred`. */
export interface Piece {
  size: number;
  flat?: { file: Disk; start: number };
  map?: GrainMap;
  barred?: boolean;
  qemuIncompatible?: boolean;
}

const SPARSE_KINDS = [
  { magic: HOSTED_MAGIC, open: openHosted },
  { magic: COWD_MAGIC, open: openCowd },
  { magic: SE_MAGIC, open: openSeSparse },
];

export async function openSparse(file: Disk): Promise<GrainMap> {
  const head = await readBytes(file, 0, SECTOR, 'the header');
  const kind = SPARSE_KINDS.find(({ magic }) => hasMagic(head, magic));
  if (!kind) throw damaged('it is no sparse extent');
  return new GrainMap(file, await kind.open(file, head));
}

export function sparsePiece(map: GrainMap, size: number): Piece {
  const { capacity, qemuIncompatible } = map.sparse;
  if (size > capacity) throw damaged(`it holds ${capacity} bytes, but the descriptor says ${size}`);
  // QEMU goes by the header, which VirtualBox rounds up to whole grains.
  return { size, map, qemuIncompatible: qemuIncompatible || size !== capacity };
}

/** An extent's file, the name that led to it, and its map once a line has called it sparse. */
interface ExtentFile {
  file: Disk;
  path: string;
  map?: Promise<GrainMap>;
}

/** The names on more than one line. Only their files need be remembered while the others are opened. */
function repeatedIn(lines: ExtentLine[]): Set<string | undefined> {
  const seen = new Set<string | undefined>();
  return new Set(lines.filter(({ name }) => seen.size === seen.add(name).size).map(({ name }) => name));
}

export async function openPieces(lines: ExtentLine[], around: Surroundings): Promise<Piece[]> {
  const { log, label } = around.opener;
  const repeated = repeatedIn(lines);
  const shared = new Map<string, Promise<ExtentFile>>();
  const namesByPlace = new Map<string, string>();

  async function openFile(name: string): Promise<ExtentFile> {
    const found = await around.extent(name);
    const [place, spelled] = [posix.normalize(found.path), posix.normalize(withSlashes(name))];
    const other = namesByPlace.get(place) ?? spelled;
    if (other !== spelled) {
      const names = printable([other, spelled].sort().join(' and '));
      throw damaged(`one of its extents ${names} is missing: ${printable(place)} cannot stand for both`);
    }
    namesByPlace.set(place, spelled);
    if (isRooted(name) && found.path !== name) {
      log.warn({}, `${label}: reading ${printable(found.path)} in place of ${printable(name)}`);
    }
    return found;
  }

  async function openPiece({ access, type, name, size, start, line }: ExtentLine): Promise<Piece> {
    if (type === 'ZERO' || access === 'NOACCESS') return { size, barred: type !== 'ZERO' };
    if (!/^(FLAT|VMFS|(VMFS|SE)?SPARSE)$/.test(type)) {
      const why = /^VMFSR(DM|AW)/.test(type) ? ': its data is on a device, which you can mount instead' : '';
      throw unsupported(`vdmount cannot read an extent of type ${type}${why}`);
    }
    if (!name) throw damaged(`an extent names no file: ${printable(line)}`);
    const opening = shared.get(name) ?? openFile(name);
    if (repeated.has(name)) shared.set(name, opening);
    const found = await opening;
    const { file, path } = found;
    try {
      const piece: Piece = type.endsWith('SPARSE')
        ? sparsePiece(await (found.map ??= openSparse(file)), size)
        : { size, flat: { file, start }, qemuIncompatible: false };
      const short = piece.flat !== undefined && start + size > file.size;
      if (short)
        noteDamage(around.opener, `the extent ${printable(name)} is too short; reading its end will fail`);
      piece.qemuIncompatible ||= short || path !== around.asWritten(name);
      return piece;
    } catch (error) {
      const { code, reason, offset } = explain(error);
      throw new VdmountError(code, `extent ${printable(name)}: ${reason}`, { offset, cause: error });
    }
  }

  const pieces: Piece[] = [];
  for (let at = 0; at < lines.length; at += OPENED_AT_ONCE) {
    // No file may still be opening when a failure closes the image.
    for (const result of await Promise.allSettled(lines.slice(at, at + OPENED_AT_ONCE).map(openPiece))) {
      if (result.status === 'rejected') throw result.reason;
      pieces.push(result.value);
    }
  }
  return pieces;
}

function locateIn(
  { size, flat, map, barred }: Piece,
  offset: number,
  wanted: number,
): Answer | Promise<Answer> {
  const length = size - offset;
  if (barred) return { kind: 'lost', length, reason: 'the descriptor marks this part of the disk NOACCESS' };
  if (flat) return { kind: 'stored', length, file: flat.file, at: flat.start + offset };
  if (!map) return { kind: 'zero', length };
  const clip = (run: Answer): Answer => (run.length > length ? { ...run, length } : run);
  const run = map.locate(offset, Math.min(wanted, length));
  return run instanceof Promise ? run.then(clip) : clip(run);
}

export function joinPieces(opener: Opener, pieces: Piece[], parent?: Disk): Disk {
  let size = 0;
  const ends = pieces.map((piece) => (size += piece.size));
  if (size > MAX_DISK_SIZE) throw damaged(`the disk is impossibly large (${size} bytes)`);

  /** The piece that holds a byte, and the byte's place in it. */
  function find(offset: number): [Piece, number] {
    const found = firstWhere(ends.length, (index) => ends[index]! > offset);
    return [pieces[found]!, offset - ends[found]! + pieces[found]!.size];
  }

  const mapped = new MappedDisk({
    label: opener.label,
    salvage: salvageFor(opener),
    size,
    parent,
    locate: (offset, length) => locateIn(...find(offset), length),
    close: () => pieces.forEach(({ map }) => map?.close()),
  });

  /** A flat extent is often a sparse file, whose holes need not be read. */
  async function* extents(offset: number, length: number): AsyncIterable<Extent> {
    for (const end = offset + length; offset < end;) {
      const [{ size, flat }, skip] = find(offset);
      const take = Math.min(size - skip, end - offset);
      if (flat && flat.start + skip + take <= flat.file.size) {
        for await (const { kind, ...extent } of flat.file.extents(flat.start + skip, take)) {
          const place = { offset: extent.offset - flat.start - skip + offset, depth: 0 };
          yield { ...extent, ...place, kind: kind === 'data' ? kind : 'zero' };
        }
      } else yield* mapped.extents(offset, take);
      offset += take;
    }
  }

  return { size, read: (into, offset) => mapped.read(into, offset), extents, close: () => mapped.close() };
}
