// Mapping tables of every open image share one budget, so memory does not grow with a chain's depth.
import { LRUCache } from 'lru-cache';
import { MiB } from '../base/units.js';

const BUDGET = 20 * MiB;
/** What keeping a page costs beyond its bytes. */
const OVERHEAD = 300;

interface Page<T> {
  owner: Map<number, Page<T>>;
  key: number;
  value: T;
}

const recent = new LRUCache<Page<unknown>, true>({
  maxSize: BUDGET,
  dispose: (_, page) => page.owner.delete(page.key),
});

/** Pages of a table, loaded on first use. No page is loaded twice at once, and no failure is kept. */
export class TableCache<T extends { byteLength: number } = Buffer> {
  readonly #pages = new Map<number, Page<T>>();
  readonly #loading = new Map<number, Promise<T>>();

  constructor(private readonly load: (key: number) => Promise<T>) {}

  get(key: number): T | Promise<T> {
    const page = this.#pages.get(key);
    if (!page) return this.#loading.get(key) ?? this.#start(key);
    recent.get(page);
    return page.value;
  }

  /** The page, if it is cached. */
  peek(key: number): T | undefined {
    return this.#pages.get(key)?.value;
  }

  /** Calls `use` with the page: at once if it is cached, which keeps a hot `locate` synchronous. */
  with<R>(key: number, use: (page: T) => R | Promise<R>): R | Promise<R> {
    const page = this.get(key);
    return page instanceof Promise ? page.then(use) : use(page);
  }

  /** Brings the page in line with a write that has just reached the file, if it is held or on its way. */
  async patch(key: number, change: (page: T) => void): Promise<void> {
    const page = this.peek(key);
    if (page) change(page);
    else await this.#loading.get(key)?.then(change, () => {});
  }

  /** Resolves once the pages that are on their way now have arrived, and those who wait for them have gone on. */
  async loaded(): Promise<void> {
    await Promise.allSettled(this.#loading.values());
    await new Promise(setImmediate);
  }

  clear(): void {
    for (const page of [...this.#pages.values()]) recent.delete(page);
  }

  #start(key: number): Promise<T> {
    const loading = this.load(key).then(
      (value) => {
        this.#loading.delete(key);
        const page = { owner: this.#pages, key, value };
        const size = value.byteLength + OVERHEAD;
        if (size <= BUDGET) this.#pages.set(key, page);
        recent.set(page, true, { size });
        return value;
      },
      (error: unknown) => {
        this.#loading.delete(key);
        throw error;
      },
    );
    this.#loading.set(key, loading);
    return loading;
  }
}
