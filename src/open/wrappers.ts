// Peels the wrappers off a file, and recognises each time what comes out, until that is a format:
//
//     location -> joined parts -> decompressed -> archive member -> format
//
// The disk that a format yields is never probed, because a guest can write any header.
import { posix } from 'node:path';
import type { Unpacking } from '../codecs/stream/unpacking.js';
import { readOnly } from '../disk/compose.js';
import type { Disk } from '../disk/disk.js';
import { explain, misuse, unsupported } from '../base/error.js';
import { printable } from '../base/text.js';
import { joinChecksums } from '../disk/checksums.js';
import type { FormatOptions } from '../wrappers/opener.js';
import { recognise, type Foreknowledge } from './recognise/index.js';
import { formatNamed, wrapperNamed, type WrapperEntry } from '../formats/table.js';
import type { WrapperOpener } from '../wrappers/wrapper.js';
import { spell, type Location } from '../sources/location.js';
import { unsigned } from '../sources/remote/identity.js';
import type { OpenLayer } from './chain.js';
import type { Session } from './session.js';
import { compressedSiblings } from './compressed-siblings.js';
import { formatOfSteps, rawWithin, stepsOf } from './format-names.js';
import { unlockerFor } from './keys.js';
import type { OpenArchive } from './members/index.js';
import type { PlacedFile, PeeledFile } from './peeled-file.js';
import { pooledFile, stampOf } from './parts.js';

/** An archive can hold itself. A split zip of a compressed tar has four wrappers. */
const MAX_WRAPPERS = 8;

export interface PeelRequest {
  /** The steps that are known, as in `xz+tar+qcow2`. These are taken without probing. */
  format?: string;
  /** Whether the user gave `format`, who may have left out the wrappers around it. */
  typed?: boolean;
  luksFile?: Foreknowledge['luksFile'];
  options: FormatOptions;
  /** Stops at an archive, and chooses none of its disks. */
  all?: boolean;
}

/** The file at a location, with no wrapper taken off yet. */
export function fileAt(location: Location, around: PlacedFile): PeeledFile {
  const stamp = stampOf(around.file);
  const place = location.kind === 'http' ? unsigned(location.url) : spell(location);
  return {
    around,
    location,
    wrappers: [],
    facts: [],
    shownName: around.name,
    identity: stamp && `${place} ${stamp}`,
  };
}

async function unpackingOf(session: Session, found: PeeledFile, outerSize: () => number): Promise<Unpacking> {
  const { unpackingFor } = await import('../cache/unpack/index.js');
  const { label } = found.around;
  return unpackingFor(session, {
    label,
    location: found.location,
    // What was decrypted is not kept for the next run, which may have no key.
    identity: found.decrypted
      ? undefined
      : (found.identity ?? (session.options.assumeUnchanged ? label : undefined)),
    outerSize,
    depth: found.wrappers.length,
    pooled: pooledFile,
  });
}

/** For a format that has a compressed stream in `file`, which is that of `found` or a sibling. */
export function unpackingWithin(session: Session, found: PeeledFile, file: Disk): Promise<Unpacking> {
  const stamp = found.member || file === found.around.file ? '' : stampOf(file);
  const identity = found.identity && stamp !== undefined ? `${found.identity}\n${stamp}` : undefined;
  return unpackingOf(session, { ...found, identity }, () => found.outerSize ?? file.size);
}

/** Nothing if the file turns out to be a raw disk. */
async function unwrap(
  session: Session,
  found: PeeledFile,
  entry: WrapperEntry,
  { options, given, all }: Pick<WrapperOpener, 'options' | 'given'> & Pick<PeelRequest, 'all'>,
): Promise<PeeledFile | OpenArchive | undefined> {
  if (found.wrappers.length >= MAX_WRAPPERS) {
    throw unsupported(`it is packed more than ${MAX_WRAPPERS} levels deep`);
  }
  const { around, member } = found;
  // What comes out depends on every file that the wrapper reads. Members are covered by their archive.
  const stamps = [found.identity];
  let outerSize = found.outerSize ?? around.file.size;
  async function sibling(path: string): Promise<Disk> {
    const file = await around.sibling(path);
    if (member) return file;
    stamps.push(stampOf(file));
    outerSize += file.size;
    return file;
  }
  const { signal } = session;
  const [wrapper, unpacking] = await Promise.all([
    entry.load(),
    unpackingOf(session, found, () => outerSize),
  ]);
  const { label } = around;
  const unlock = unlockerFor(session, label);
  const inside = await wrapper.unwrap({ ...around, sibling, options, given, unpacking, signal, unlock });
  const next: PeeledFile = {
    ...found,
    outerSize,
    wrappers: [...found.wrappers, entry.name],
    facts: [...found.facts, ...(inside.facts ?? [])],
    checksums: joinChecksums([found.checksums, 'file' in inside ? inside.checksums : undefined]),
    identity: stamps.every(Boolean) ? [...stamps, entry.name].join('\n') : undefined,
  };
  if ('members' in inside) {
    const [{ OpenArchive }, { chooseMember }] = await Promise.all([
      import('./members/index.js'),
      import('./members/choose.js'),
    ]);
    const archive = new OpenArchive(session, inside, next);
    if (all) return archive;
    const chosen = await chooseMember(archive, around, found, options.allDisks);
    if (chosen || (inside.mayBeRaw && !given)) return chosen;
    throw unsupported(
      `this archive holds no disk. --disk takes the name of any file in it, and --in ${rawWithin(found.wrappers)} shows the archive's own bytes`,
    );
  }
  /** A sibling with this file's suffix, out of the same kind of wrapper. */
  async function decompress(file: Disk, path: string): Promise<Disk> {
    const stamp = member ? '' : stampOf(file);
    const other = {
      ...found,
      around: { ...around, file, name: posix.basename(path), label: `${printable(path)} beside ${label}` },
      identity:
        found.identity && stamp !== undefined ? JSON.stringify([found.identity, path, stamp]) : undefined,
      outerSize: member ? outerSize : file.size,
    };
    const opening = unwrap(session, other, entry, { options, given });
    const inner = await opening.catch((error: unknown) =>
      Promise.reject(explain(error, { image: other.around.label })),
    );
    return (inner as PeeledFile).around.file;
  }
  const neighbours = inside.suffix
    ? compressedSiblings(around, inside.suffix, decompress)
    : { sibling: inside.sibling ?? around.sibling };
  return {
    ...next,
    around: { ...around, ...neighbours, file: session.own(inside.file), name: inside.name },
    decrypted: found.decrypted ?? inside.decrypted,
    largeBlocksIn: found.largeBlocksIn ?? (inside.largeBlocks ? around.file : undefined),
    // A mount of `disk.raw.001` shows `disk.raw.dd`, as xmount's does. One of an archive is named after that.
    shownName: entry.name === 'split' || member ? found.shownName : inside.name,
  };
}

/** A part of --disk may have been left for an inner archive that was none. */
function withDiskChosen(found: PeeledFile, outer: PeeledFile, format: string): PeeledFile {
  if (formatNamed(format)?.severalDisks) return found;
  const { wantedDisk, member, around } = found;
  if (member === outer.member || wantedDisk === undefined || wantedDisk === '1') return found;
  throw misuse(`${around.label} has no disk ${printable(wantedDisk)}; it is one disk`);
}

/** The image in `outer`, and its format. With `archive`, it is that archive's file instead. */
export async function peel(
  session: Session,
  outer: PeeledFile,
  { format, typed, luksFile, options, all }: PeelRequest,
): Promise<{ found: PeeledFile; format: string; archive?: OpenArchive }> {
  const known = format ? stepsOf(format) : [];
  const spelledOut = known.length > 1;
  for (let found: PeeledFile = { ...outer, wantedDisk: options.disk }; ;) {
    try {
      const { around, wrappers } = found;
      const step = await recognise(around, {
        format: known[0],
        typed: typed && !(spelledOut && known[0]),
        joined: wrappers.at(-1) === 'split',
        salvage: options.onCorrupt === 'zero',
        firstRules: found.firstRules,
        luksFile,
        asRaw: rawWithin(wrappers),
      });
      const wrapper = wrapperNamed(step);
      const given = step === known[0];
      if (given) known.shift();
      const inner = wrapper && (await unwrap(session, found, wrapper, { options, given, all }));
      if (!inner) return { found: withDiskChosen(found, outer, step), format: wrapper ? 'raw' : step };
      if ('members' in inner) return { found, format: step, archive: inner };
      found = inner;
    } catch (error) {
      throw explain(error, { image: found.around.label });
    }
  }
}

/** Places in what a wrapper holds are not places in its file. */
function withoutPlaces(disk: Disk): Disk {
  return {
    size: disk.size,
    read: (into, offset) => disk.read(into, offset),
    async *extents(offset, length) {
      for await (const extent of disk.extents(offset, length)) yield { ...extent, at: undefined };
    },
    willRead: disk.willRead?.bind(disk),
    close: () => disk.close(),
  };
}

/** `layer` as it is seen from outside the wrappers that it was found in. */
export function wrappedLayer(layer: OpenLayer, found: PeeledFile, outer: PeeledFile): OpenLayer {
  const { wrappers, facts, shownName, member } = found;
  if (wrappers.length === 0) return { ...layer, name: shownName };
  const format = formatOfSteps([...wrappers, layer.format]);
  return {
    ...layer,
    format,
    name: shownName,
    label: outer.around.label,
    // An overlay remembers the server's version of its base.
    file: { ...readOnly(layer.file), version: outer.around.file.version },
    inner: {
      format: layer.format,
      name: found.around.name,
      member: member?.path,
      largeBlocksIn: found.largeBlocksIn,
    },
    disk: format === 'split' ? layer.disk : withoutPlaces(layer.disk),
    variant: format === 'ova' ? [layer.format, layer.variant].filter(Boolean).join(' ') : layer.variant,
    facts: [...facts, ...(layer.facts ?? [])],
    checksums: joinChecksums(
      [found.checksums, layer.checksums],
      layer.format === 'raw' ? found.around.file : undefined,
    ),
    unchosen: found.unchosen ?? layer.unchosen,
    decrypted: found.decrypted ?? layer.decrypted,
    qemuIncompatible: true,
  };
}
