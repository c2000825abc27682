// The files of an archive as each other's siblings and parents. No name leads out of the archive.
import { posix } from 'node:path';
import type { Disk } from '../../disk/disk.js';
import { VdmountError } from '../../disk/error.js';
import { printable } from '../../disk/text.js';
import type { Archive } from '../../formats/wrapper.js';
import type { Session } from '../session.js';
import { readSide } from './surroundings.js';
import type { Around, Found, Member } from './found.js';
import { parentObjection } from './policy.js';

/** The path that `name` means to the member at `from`. One that climbs out starts with `..`, as no member does. */
function resolve(name: string, from: string): string {
  return posix.isAbsolute(name) ? name : posix.join(posix.dirname(from), name);
}

export class OpenArchive {
  readonly #opened = new Map<string, Promise<Disk>>();

  constructor(
    private readonly session: Session,
    private readonly members: Archive['members'],
    /** The archive's own file, with the archive as the last of its wrappers. */
    private readonly outer: Found,
  ) {}

  get paths(): string[] {
    return [...this.members.keys()];
  }

  async open(path: string): Promise<Disk> {
    const open = this.members.get(path);
    if (!open) throw new VdmountError('ENOENT', `the archive holds no ${printable(path)}`);
    if (!this.#opened.has(path))
      this.#opened.set(
        path,
        open().then((file) => this.session.own(file)),
      );
    return this.#opened.get(path)!;
  }

  /** `children` are the members above this one in its chain. */
  async enter(path: string, children: string[] = []): Promise<Found> {
    const { identity } = this.outer;
    return {
      ...this.outer,
      around: this.#around(path, await this.open(path)),
      identity: identity && JSON.stringify([identity, path]),
      member: this.#member(path, children),
    };
  }

  #labelOf(path: string): string {
    return `${this.outer.around.label}/${printable(path)}`;
  }

  #list(folder: string): string[] {
    const start = folder === '.' ? '' : `${folder}/`;
    const below = this.paths.filter((path) => path.startsWith(start));
    return [...new Set(below.map((path) => path.slice(start.length).split('/')[0]!))];
  }

  #around(path: string, file: Disk): Around {
    return {
      file,
      name: posix.basename(path),
      label: this.#labelOf(path),
      log: this.session.log,
      sibling: (name) => this.open(resolve(name, path)),
      list: async (folder = '.') => this.#list(resolve(folder, path).replace(/\/$/, '')),
      glance: (name, look) =>
        this.open(resolve(name, path))
          .then(look)
          .catch(() => undefined),
      peek: (name, length, side) =>
        this.open(resolve(name, path))
          .then((other) => readSide(other, length, side))
          .catch(() => undefined),
    };
  }

  #member(path: string, children: string[]): Member {
    return {
      path,
      lacks: (name) => !this.members.has(resolve(name, path)),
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
