// The files of an archive as each other's siblings and parents. No name leads out of the archive.
import { posix } from 'node:path';
import type { Disk } from '../../disk/disk.js';
import { explain, throwIfServerFailed, VdmountError } from '../../base/error.js';
import { pause } from '../../disk/io.js';
import { printable } from '../../base/text.js';
import { joinChecksums, type StoredChecksum } from '../../disk/checksums.js';
import type { NameContext } from '../../wrappers/opener.js';
import type { Archive, ArchiveFile, SymbolicLink } from '../../wrappers/wrapper.js';
import type { Session } from '../session.js';
import { readSide } from '../surroundings.js';
import type { PlacedFile, PeeledFile, PlaceInArchive } from '../peeled-file.js';
import { previewOf } from './preview.js';
import { parentObjection } from '../policy.js';

/** The path that `name` means to the member at `from`. One that climbs out starts with `..`, as no member does. */
export function resolve(name: string, from: string): string {
  return posix.isAbsolute(name) ? name : posix.join(posix.dirname(from), name);
}

const MAX_LINKS = 40;

/** The folders that lead to `path`, and then `path` itself. */
function stepsTo(path: string): string[] {
  return Array.from(path.matchAll(/\/|$/g), ({ index }) => path.slice(0, index));
}

export class OpenArchive {
  readonly members: Archive['members'];
  readonly names: NameContext;
  readonly mayBeRaw: Archive['mayBeRaw'];
  readonly #opened = new Map<string, Promise<Disk>>();
  /** The files of all the archive's disks. Each disk's checksums leave out those of the others. */
  readonly ofDisks = new Set<string>();
  readonly #used = new Map<string, { file: ArchiveFile; source: Disk }>();
  #checksums?: Promise<StoredChecksum[]>;

  constructor(
    private readonly session: Session,
    { members, namesIn, mayBeRaw }: Archive,
    /** The archive's own file, with the archive as the last of its wrappers. */
    private readonly outer: PeeledFile,
  ) {
    const { encoding } = session.options;
    this.members = members;
    this.mayBeRaw = mayBeRaw;
    this.names = { encoding, listedIn: namesIn && (encoding ?? namesIn) };
  }

  /** The file that `path` leads to through any symbolic links, and its own path. */
  async find(path: string): Promise<{ path: string; file: ArchiveFile } | undefined> {
    for (let links = 0; links <= MAX_LINKS; links++) {
      const member = this.members.get(path);
      if (member && !('target' in member)) return { path, file: member };
      const [at, link] = this.#linkOnWayTo(path) ?? [];
      if (!link) return undefined;
      path = posix.join(resolve(await link.target(), at!), `.${path.slice(at!.length)}`);
    }
    throw new VdmountError('ELOOP', `the symbolic link ${printable(path)} is a loop`);
  }

  async open(name: string): Promise<Disk> {
    const found = await this.find(name);
    if (!found) throw new VdmountError('ENOENT', `the archive holds no ${printable(name)}`);
    const { path, file } = found;
    if (!this.#opened.has(path)) this.#opened.set(path, this.#openFile(path, file));
    return this.#opened.get(path)!;
  }

  wasOpened(path: string): boolean {
    return this.#opened.has(path);
  }

  /** A file for a look at it, which needs no pass and does not count as a use. Nothing if there is no such way. */
  async preview(name: string): Promise<Disk | undefined> {
    const { file } = (await this.find(name)) ?? {};
    const openInPlace = async (): Promise<Disk> => this.session.own(await file!.open());
    return file && this.#naming(name, previewOf(file, openInPlace));
  }

  /** A preview, or else the file itself. */
  async look(name: string): Promise<Disk> {
    return (await this.preview(name)) ?? this.open(name);
  }

  /** `children` are the members above this one in its chain. */
  async enter(path: string, children: string[] = []): Promise<PeeledFile> {
    const { identity, checksums } = this.outer;
    return {
      ...this.outer,
      around: this.around(path, await this.open(path)),
      identity: identity && JSON.stringify([identity, path]),
      checksums: joinChecksums([checksums, () => (this.#checksums ??= this.#listChecksums())]),
      member: this.#member(path, children),
      wantedDisk: undefined,
    };
  }

  /** `open` is how the file at `path` gets at the others. */
  around(path: string, file: Disk, open = (other: string) => this.open(other)): PlacedFile {
    return {
      ...this.names,
      file,
      name: posix.basename(path),
      label: this.#labelOf(path),
      log: this.session.log,
      sibling: (name) => open(resolve(name, path)),
      list: async (folder = '.') => this.#list(resolve(folder, path).replace(/\/$/, '')),
      glance: (name, use) => this.look(resolve(name, path)).then(use).catch(throwIfServerFailed),
      peek: (name, length, side) =>
        (side === 'end' ? open(resolve(name, path)) : this.look(resolve(name, path)))
          .then((other) => readSide(other, length, side))
          .catch(throwIfServerFailed),
    };
  }

  /** A member's path through all the archives that it lies in. */
  fullPath(path: string): string {
    return posix.join(this.outer.member?.path ?? '', path);
  }

  /** For long loops. Throws if the user has interrupted. */
  pause(): Promise<void> {
    return pause(this.session.signal);
  }

  /** Whether `path` is a member, or may be one behind a link. */
  mayHold(path: string): boolean {
    return this.members.get(path) !== undefined || this.#linkOnWayTo(path) !== undefined;
  }

  #linkOnWayTo(path: string): [string, SymbolicLink] | undefined {
    for (const step of stepsTo(path)) {
      const member = this.members.get(step);
      if (member && 'target' in member) return [step, member];
    }
    return undefined;
  }

  async #openFile(path: string, file: ArchiveFile): Promise<Disk> {
    const source = await this.#naming(path, file.open());
    this.#used.set(path, { file, source });
    return this.session.own(source);
  }

  async #listChecksums(): Promise<StoredChecksum[]> {
    const { checksumsIn } = await import('./checksums.js');
    return checksumsIn(this, this.outer.around, this.#used, this.ofDisks);
  }

  #naming<T>(path: string, work: Promise<T>): Promise<T> {
    return work.catch((error: unknown) => Promise.reject(explain(error, { image: this.#labelOf(path) })));
  }

  #labelOf(path: string): string {
    return `${this.outer.around.label}/${printable(path)}`;
  }

  #list(folder: string): string[] {
    const start = folder === '.' ? '' : `${folder}/`;
    const names = new Set<string>();
    for (const path of this.members.keys()) {
      if (path.startsWith(start)) names.add(path.slice(start.length).split('/')[0]!);
    }
    return [...names];
  }

  #member(path: string, children: string[]): PlaceInArchive {
    return {
      path: this.fullPath(path),
      lacks: (name) => !this.mayHold(resolve(name, path)),
      parent: async (name, guessed) => {
        const [parent, chain] = [resolve(name, path), [...children, path]];
        const why = parentObjection(guessed, this.session.options);
        if (why) throw new VdmountError('EPERM', `refused to open ${this.#labelOf(parent)}: ${why}`);
        if (chain.includes(parent)) throw new VdmountError('ELOOP', 'the chain of parents is a loop');
        return this.enter(parent, chain);
      },
    };
  }
}
