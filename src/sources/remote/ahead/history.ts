// Which blocks of a file have been fetched lately, and which of those were guesses that nobody has read.
import { BLOCK } from '../store/layout.js';

export const ABSENT = 0;
export const GUESSED = 1;
export const READ = 2;
type State = typeof ABSENT | typeof GUESSED | typeof READ;

const PAGE_BLOCKS = 256;
/** For all files together. Forgetting a page costs a second look into the cache. */
const MOST_PAGES = 4096;

export class History {
  /** Oldest first. */
  readonly #pages = new Map<string, Uint8Array>();

  /** `file` is a number that tells it from the others. */
  get(file: number, block: number): State {
    return (this.#pages.get(keyOf(file, block))?.[block % PAGE_BLOCKS] ?? ABSENT) as State;
  }

  /** Returns how many of the range's blocks were unread guesses. */
  set(file: number, start: number, end: number, state: State): number {
    let guessed = 0;
    for (let block = Math.floor(start / BLOCK), page; block * BLOCK < end; block++) {
      if (!page || block % PAGE_BLOCKS === 0) page = this.#page(keyOf(file, block));
      if (page[block % PAGE_BLOCKS] === GUESSED) guessed++;
      page[block % PAGE_BLOCKS] = state;
    }
    return guessed;
  }

  /** The first absent block from `from` towards `to`, which is left out. It is `to` if there is none. */
  seekAbsent(file: number, from: number, to: number): number {
    const step = Math.sign(to - from);
    for (let block = from, page, number; block !== to; block += step) {
      if (number !== Math.floor(block / PAGE_BLOCKS)) {
        number = Math.floor(block / PAGE_BLOCKS);
        page = this.#pages.get(keyOf(file, block));
      }
      if (!page?.[block % PAGE_BLOCKS]) return block;
    }
    return to;
  }

  #page(key: string): Uint8Array {
    let page = this.#pages.get(key);
    if (page) return page;
    if (this.#pages.size >= MOST_PAGES) this.#pages.delete(this.#pages.keys().next().value!);
    this.#pages.set(key, (page = new Uint8Array(PAGE_BLOCKS)));
    return page;
  }
}

function keyOf(file: number, block: number): string {
  return `${file} ${Math.floor(block / PAGE_BLOCKS)}`;
}
