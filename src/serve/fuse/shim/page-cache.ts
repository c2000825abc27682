// Keeps the kernel's page cache true. It misses a change made through another file that shows the same
// bytes, and one made through a direct handle of the same file.
import { settlesWithin } from '../../../disk/io.js';
import type { TreeEntry, Window } from '../../../exports/tree.js';
import type { Handle } from '../files.js';
import { asFile, type File, type Node, type Tree } from '../tree.js';

/**
 * Two writers can each hold a page that the other's change has to drop. Answering one lets go of its
 * page, and both pages are dropped right after.
 */
const LONGEST_WAIT_MS = 1000;

interface Cached {
  readonly file: File;
  /** The file that holds the bytes, and where this one starts in it. */
  readonly base: File;
  readonly start: number;
  readonly rearranged: Window['rearranged'];
  /** Open handles that use the cache. */
  users: number;
  /** Whether it changed with no such handle open. The next open then empties the cache. */
  stale: boolean;
}

export class PageCache {
  readonly #given = new Map<File, Cached>();

  constructor(
    entries: TreeEntry[],
    tree: Tree,
    private readonly invalidate: (file: File, offset: number, length: number) => Promise<unknown>,
  ) {
    this.#follow(entries, tree, tree.root);
  }

  #follow(entries: TreeEntry[], tree: Tree, folder: Node): void {
    const named = (name: string): File => asFile(tree.lookup(folder, name));
    const windows = new Map(
      entries.flatMap((entry) =>
        'disk' in entry && !entry.changesUnseen ? [[entry.name, entry.window]] : [],
      ),
    );
    for (const name of windows.keys()) {
      let [base, start] = [name, 0];
      for (let window; (window = windows.get(base)); base = window.of) start += window.offset;
      const [file, rearranged] = [named(name), windows.get(name)?.rearranged];
      this.#given.set(file, { file, base: named(base), start, rearranged, users: 0, stale: false });
    }
    for (const entry of entries)
      if ('entries' in entry) this.#follow(entry.entries, tree, tree.lookup(folder, entry.name));
  }

  /** Any other file has to go through the cache, which every open empties. */
  follows(node: Node): boolean {
    return this.#given.has(node as File);
  }

  /** Returns whether the kernel may keep what it has cached of the file. */
  opened({ file, direct }: Handle): boolean {
    const cached = this.#given.get(file);
    if (cached && !direct) cached.users++;
    return cached?.stale === false;
  }

  released({ file, direct }: Handle): void {
    const cached = this.#given.get(file);
    if (cached && !direct && --cached.users === 0) cached.stale = false;
  }

  /** Call after a change, even a failed one. The answer has to wait for the promise, if there is one. */
  changed({ file, direct }: Handle, offset: number, length: number): Promise<unknown> | undefined {
    const source = this.#given.get(file);
    if (!source) return undefined;
    let work: Promise<unknown>[] | undefined;
    for (const other of this.#given.values()) {
      if (other.base !== source.base || (other === source && !direct)) continue;
      const at = source.start + offset - other.start;
      // Between a rearranged file and a window on it, the change may show anywhere.
      const window = source.file === source.base ? other : other.file === other.base ? source : undefined;
      const anywhere = window?.rearranged?.();
      const from = anywhere ? 0 : Math.max(0, at);
      const to = Math.min(other.file.disk.size, anywhere ? Infinity : at + length);
      if (from >= to) continue;
      if (other.users === 0) other.stale = true;
      else (work ??= []).push(this.invalidate(other.file, from, to - from));
    }
    return work && settlesWithin(LONGEST_WAIT_MS, Promise.all(work));
  }
}
