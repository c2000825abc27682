// Opens every disk of an archive or a folder, and of the archives within that. Each archive is opened once.
import { stat } from 'node:fs/promises';
import { posix } from 'node:path';
import { Semaphore } from 'async-mutex';
import { explain, hasCode, throwIfServerFailed, unsupported } from '../base/error.js';
import { printable } from '../base/text.js';
import { joinAll } from '../disk/io.js';
import { describe, fileNameOf, type FileLocation } from '../sources/location.js';
import { chainOf, type OpenLayer } from './chain.js';
import { folderKindOf } from './folders.js';
import { openOuter, openPeeled } from './layer.js';
import { LARGEST_FLOPPY } from './medium.js';
import { allDisksIn, type AllDisks } from './members/all.js';
import { allDisksInFolder } from './members/folder.js';
import type { PeeledFile } from './peeled-file.js';
import type { Session } from './session.js';
import { namedTarget, type ChainOptions, type Target } from './target.js';
import { peel } from './wrappers.js';

/** Disks, and the archives that they lie in. */
const MOST_MEMBERS = 4096;
/** Of a folder with more disks than this, the small ones share a few descriptors, as an image's parts do. */
const MOST_HELD_OPEN = 64;
/** Enough to hide the wait for a server or a sync. */
export const AT_ONCE = 8;

export interface SetMember {
  /** Within the set, through any archives. */
  path: string;
  /** Which of its file's disks it is, if that has several. */
  part?: string;
  /** The image and the value of --disk that open it alone. */
  image: string;
  disk?: string;
  layer: OpenLayer;
}

/** A file that should be one of a set's disks, and cannot be opened. */
export interface LeftOut {
  member: string;
  reason: string;
}

export interface OpenSet {
  label: string;
  name: string;
  members: SetMember[];
  leftOut: LeftOut[];
}

/** A file of the set that lies at a location. */
interface Root {
  /** Empty if it is the set itself. */
  path: string;
  image: string;
  target: Target;
  outer: PeeledFile;
}

/** As people count: disk2 comes before disk10. */
const byName = new Intl.Collator('en', { numeric: true }).compare;

const keyOf = ({ location, inner }: OpenLayer): string => posix.join(describe(location), inner?.member ?? '');

/** The parents of `layer`, and the other files that it or they are read from. */
function usedBy(layer: OpenLayer): string[] {
  const chain = chainOf(layer);
  const files = chain.flatMap(({ files }) => [...(files?.keys() ?? [])]);
  return [...chain.map(keyOf), ...files.map(posix.normalize)].filter((key) => key !== keyOf(layer));
}

class SetOpener {
  readonly leftOut: LeftOut[] = [];
  readonly #turns = new Semaphore(AT_ONCE);
  #count = 0;

  constructor(
    private readonly session: Session,
    private readonly options: ChainOptions,
  ) {}

  async inFolder(location: FileLocation, except?: string): Promise<SetMember[]> {
    const { files, ...found } = await allDisksInFolder(this.session, location, except);
    return this.#each(found, '', async (path) => {
      const file = files.get(path)!;
      await file.admit();
      const pooled = found.disks.length > MOST_HELD_OPEN && file.size <= LARGEST_FLOPPY;
      const target = { location: file.location, trusted: false, children: [], options: this.options, pooled };
      return this.inFile(path, file.location.path, target);
    });
  }

  async inFile(path: string, image: string, asked: Target): Promise<SetMember[]> {
    const opened = await this.#turns.runExclusive(() => openOuter(this.session, asked));
    return this.#within({ path, image, ...opened }, opened.outer, asked.format);
  }

  async #within(root: Root, file: PeeledFile, given?: string): Promise<SetMember[]> {
    const { session } = this;
    const request = { format: given, typed: true, options: { onCorrupt: this.options.onCorrupt }, all: true };
    const { found, format, archive } = await this.#turns.runExclusive(() => peel(session, file, request));
    if (!archive) return this.#disksOf(root, found, format);
    const isNamed = root.path === '' && !file.member;
    const all = await this.#turns.runExclusive(() => allDisksIn(archive, isNamed));
    if (all.disks.length === 0 && archive.mayBeRaw) return this.#disksOf(root, found, 'raw');
    return this.#each(all, posix.join(root.path, archive.fullPath('')), async (path) =>
      this.#within(root, await this.#turns.runExclusive(() => archive.enter(path))),
    );
  }

  /** A CD or an AFF4 volume may hold several. */
  async #disksOf(
    { path, image, target, outer }: Root,
    found: PeeledFile,
    format: string,
  ): Promise<SetMember[]> {
    const open = (wantedDisk?: string): Promise<OpenLayer> =>
      this.#turns.runExclusive(() =>
        openPeeled(this.session, target, outer, { ...found, wantedDisk }, format),
      );
    const { member, around } = found;
    const place = { path: posix.join(path, member?.path ?? '').replace(/^\.$/, outer.shownName), image };
    const labelled = (layer: OpenLayer): OpenLayer => ({ ...layer, label: around.label });
    const first = await open();
    // --disk would take a bare number for a place in the list.
    const disk = member && (isNaN(Number(member.path)) ? member.path : `./${member.path}`);
    if (!first.unchosen) return [{ ...place, disk, layer: labelled(first) }];
    const members = [];
    for (const value of first.unchosen) {
      const part = posix.basename(value);
      members.push({ ...place, part, disk: value, layer: labelled(await open(part)) });
    }
    return members;
  }

  /** In the order of `disks`. Their paths count from `folder`. */
  async #each(
    { disks, doubtful }: AllDisks,
    folder: string,
    open: (path: string) => Promise<SetMember[]>,
  ): Promise<SetMember[]> {
    if ((this.#count += disks.length) > MOST_MEMBERS) throw this.#tooMany();
    for (const [path, reason] of doubtful) this.#leaveOut(posix.join(folder, path), reason);
    const opening = disks.map(({ path }) =>
      open(path).catch((error: unknown) => (this.#leaveOut(posix.join(folder, path), error), [])),
    );
    await joinAll(opening);
    return (await Promise.all(opening)).flat();
  }

  /** Throws if the fault is not the file's own. */
  #leaveOut(member: string, error: unknown): void {
    this.session.signal.throwIfAborted();
    throwIfServerFailed(error);
    if (this.#count > MOST_MEMBERS) throw this.#tooMany();
    if (hasCode(error, 'EMFILE', 'ENFILE', 'ENOMEM', 'ENOSPC', 'EDQUOT', 'ECANCELED')) throw error;
    this.leftOut.push({
      member,
      reason: typeof error === 'string' ? error : `it does not open alone: ${explain(error).reason}`,
    });
  }

  #tooMany(): Error {
    return unsupported(`it holds more than ${MOST_MEMBERS} disks and archives; mount a part of it`);
  }
}

async function isFolder(location: FileLocation): Promise<boolean> {
  const stats = await stat(location.path).catch(() => undefined);
  return stats?.isDirectory() === true && !folderKindOf(fileNameOf(location));
}

/** `except` is a folder that is no part of the set, though it may lie in it. */
export async function openSet(
  session: Session,
  image: string,
  options: ChainOptions,
  except?: string,
): Promise<OpenSet> {
  const target = namedTarget(session, image, options);
  const { location } = target;
  const label = describe(location);
  const opener = new SetOpener(session, { ...options, format: undefined });
  const opening =
    location.kind === 'file' && (await isFolder(location))
      ? opener.inFolder(location, except)
      : opener.inFile('', image, target);
  const opened = await opening.catch((error: unknown) => Promise.reject(explain(error, { image: label })));

  const used = new Set(opened.flatMap(({ layer }) => usedBy(layer)));
  const members = opened
    .filter(({ layer }) => !used.has(keyOf(layer)))
    .sort((one, other) => byName(one.path, other.path));
  const leftOut = opener.leftOut
    .filter(({ member }) => !used.has(posix.join(label, printable(member))))
    .sort((one, other) => byName(one.member, other.member));
  for (const { member, reason } of leftOut)
    session.log.warn({ event: 'left-out', member }, `${label}: ${printable(member)} is left out: ${reason}`);
  if (members.length === 0)
    throw unsupported(`it holds no disk${leftOut.length > 0 ? ' that can be opened' : ''}`, { image: label });
  return { label, name: fileNameOf(location), members, leftOut };
}
