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
import { findFloppy, kindOfMedium, LARGEST_FLOPPY, type MediumKind } from './medium.js';
import { allDisksIn, type AllDisks } from './members/all.js';
import { allDisksInFolder } from './members/folder.js';
import type { OpenArchive } from './members/index.js';
import { isPart } from './members/weigh.js';
import type { PeeledFile } from './peeled-file.js';
import type { Session } from './session.js';
import { namedTarget, type ChainOptions, type Target } from './target.js';
import { peel } from './wrappers.js';

/** Disks, and the archives that they lie in. */
const MOST_MEMBERS = 4096;
/** Of a folder with more disks than this, the small ones share a few descriptors, as an image's parts do. */
const MOST_HELD_OPEN = 64;
/** Hides some of the wait for a server or a sync. The cache of decoded blocks holds no more floppies than this. */
export const AT_ONCE = 6;

export interface SetMember {
  /** Within the set, through any archives. */
  path: string;
  /** Which of its file's disks it is, if that has several. */
  part?: string;
  /** The image and the value of --disk that open it alone. */
  image: string;
  disk?: string;
  layer: OpenLayer;
  kind: MediumKind;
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

/** A file's disks, or an archive whose disks are yet to be opened. */
type Contents = SetMember[] | { root: Root; archive: OpenArchive; all: AllDisks };

/** Those of a folder or an archive, by their paths. */
interface Files {
  open(path: string): Promise<Contents>;
  wasOpened(path: string): boolean;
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

/** `disk.001` and `disk.002` are no parts if each is a whole floppy by its own boot sector. */
async function formatOfNumbered({ around: { file, name } }: PeeledFile): Promise<'raw' | undefined> {
  return isPart(name) && (await findFloppy(file, []))?.origin === 'the boot sector' ? 'raw' : undefined;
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
    const open: Files['open'] = async (path) => {
      const { location, size, admit } = files.get(path)!;
      await admit();
      const pooled = found.disks.length > MOST_HELD_OPEN && size <= LARGEST_FLOPPY;
      return this.#openRoot(path, location.path, {
        location,
        trusted: false,
        children: [],
        options: this.options,
        pooled,
      });
    };
    const wasOpened = (path: string): boolean =>
      this.session.sources.has(describe(files.get(path)!.location));
    return this.#all(found, '', { open, wasOpened });
  }

  async inFile(image: string, target: Target): Promise<SetMember[]> {
    return this.#within(await this.#openRoot('', image, target));
  }

  async #openRoot(path: string, image: string, asked: Target): Promise<Contents> {
    const opened = await openOuter(this.session, asked);
    return this.#open({ path, image, ...opened }, opened.outer);
  }

  async #open(root: Root, file: PeeledFile): Promise<Contents> {
    const isNamed = root.path === '' && !file.member;
    const format = isNamed ? root.target.format : await formatOfNumbered(file);
    const request = { format, typed: true, options: { onCorrupt: this.options.onCorrupt }, all: true };
    const { found, format: last, archive } = await peel(this.session, file, request);
    if (!archive) return this.#disksOf(root, found, last);
    const all = await allDisksIn(archive, isNamed);
    if (all.disks.length === 0 && archive.mayBeRaw) return this.#disksOf(root, found, 'raw');
    return { root, archive, all };
  }

  async #within(contents: Contents): Promise<SetMember[]> {
    if (Array.isArray(contents)) return contents;
    const { root, archive, all } = contents;
    return this.#all(all, posix.join(root.path, archive.fullPath('')), {
      open: async (path) => this.#open(root, await archive.enter(path)),
      wasOpened: (path) => archive.wasOpened(path),
    });
  }

  /** A CD or an AFF4 volume may hold several. */
  async #disksOf(
    { path, image, target, outer }: Root,
    found: PeeledFile,
    format: string,
  ): Promise<SetMember[]> {
    const { member, around } = found;
    const place = path || member ? posix.join(path, member?.path ?? '') : outer.shownName;
    const open = async (disk?: string, part?: string): Promise<SetMember> => {
      const layer = await openPeeled(this.session, target, outer, { ...found, wantedDisk: part }, format);
      const kind = await kindOfMedium(layer);
      return { path: place, part, image, disk, kind, layer: { ...layer, label: around.label } };
    };
    // --disk would take a bare number for a place in the list.
    const first = await open(member && (isNaN(Number(member.path)) ? member.path : `./${member.path}`));
    const members = [];
    for (const value of first.layer.unchosen ?? []) members.push(await open(value, posix.basename(value)));
    return members.length > 0 ? members : [first];
  }

  /** The paths count from `folder`. */
  async #all({ disks, unlessUsed, doubtful }: AllDisks, folder: string, files: Files): Promise<SetMember[]> {
    for (const [path, reason] of doubtful) this.#leaveOut(posix.join(folder, path), reason);
    const members = await this.#each(disks, folder, files);
    const unused = unlessUsed.filter((path) => !files.wasOpened(path));
    return [...members, ...(await this.#each(unused, folder, files))];
  }

  /** A file is done in one turn, while it is still in the cache. */
  async #each(paths: string[], folder: string, { open }: Files): Promise<SetMember[]> {
    if ((this.#count += paths.length) > MOST_MEMBERS) throw this.#tooMany();
    const opening = paths.map((path) =>
      this.#turns
        .runExclusive(() => open(path))
        .then((contents) => this.#within(contents))
        .catch((error: unknown) => (this.#leaveOut(posix.join(folder, path), error), [])),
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
      : opener.inFile(image, target);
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
