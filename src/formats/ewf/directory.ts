// Which table lists which chunk. Version 1 tables do not say: a chunk's number is the count of all
// entries before it, so tables are found in order, and only as far as reads have needed.
import { damaged, unsupported } from '../../base/error.js';
import { firstWhere } from '../../base/search.js';
import { MAX_TABLES } from './layout.js';
import type { TableBatch, Table, TableSearch } from './segment.js';
import { MOST_AT_ONCE } from './set.js';

/** Chunks that no table lists any more. */
export interface Gap {
  first: number;
  count: number;
  reason: string;
}

export type Stretch = (Table & { first: number }) | Gap;

/** A segment's tables, or a stand-in for missing segments. */
export interface Part {
  search: TableSearch;
  /** Tells of a break in the search, and returns the reason for the gap that it leaves. */
  report(broken: string): string;
}

/** The search of one part, or of what lies between two breaks in it. */
interface Search {
  part: Part;
  more?: TableSearch;
  /** Found but not yet placed, and the chunks in them. */
  tables: Table[];
  chunks: number;
  broken?: string;
}

const searchOf = (part: Part, more = part.search): Search => ({ part, more, tables: [], chunks: 0 });

export class Directory {
  /** Without holes from chunk 0 to `#placed`. */
  readonly #stretches: Stretch[] = [];
  readonly #searches: Search[];
  #placed = 0;
  #current = 0;
  #tablesFound = 0;
  /** The latest damage, which explains the next gap. */
  #broken?: string;
  #extending?: Promise<void>;
  /** Once the tables are known not to add up, no chunk's place can be trusted. */
  #fault?: Error;

  /** With `mayEndEarly`, tables that list too few chunks leave a gap at the end, and are no fault. */
  constructor(
    parts: Part[],
    private readonly chunks: number,
    private readonly mayEndEarly = false,
  ) {
    this.#searches = parts.map((part) => searchOf(part));
  }

  /** All of them, once the last chunk has been found. */
  get gaps(): Gap[] {
    return this.#stretches.filter((stretch) => 'reason' in stretch);
  }

  /** The index for `at` of the stretch that holds a chunk. */
  find(chunk: number): number | Promise<number> {
    if (this.#fault) throw this.#fault;
    // The last chunk waits for the end of the search, which checks the count.
    const searching = this.#current < this.#searches.length;
    if (searching && (chunk >= this.#placed || this.#placed >= this.chunks)) {
      this.#extending ??= this.#extend(chunk).finally(() => (this.#extending = undefined));
      return this.#extending.then(() => this.find(chunk));
    }
    return firstWhere(this.#stretches.length, (index) => this.#stretches[index]!.first > chunk) - 1;
  }

  at(index: number): Stretch {
    return this.#stretches[index]!;
  }

  /** Searches as many segments at once as `chunk` seems to be away. */
  async #extend(chunk: number): Promise<void> {
    const wanted = this.#placed < this.chunks ? chunk - this.#placed + 1 : Infinity;
    const width = Math.ceil(wanted / (this.chunks / this.#searches.length));
    await this.#searchAll(
      this.#searches.slice(this.#current, this.#current + Math.min(width, MOST_AT_ONCE)),
      wanted,
    );
    for (let search; (search = this.#searches[this.#current]); this.#current++) {
      for (const table of search.tables.splice(0)) this.#place(table, table.first ?? this.#placed);
      search.chunks = 0;
      if (search.more) return;
      if (!search.broken) continue;
      this.#broken = search.broken;
      await this.#numberFromEnd();
    }
    if (this.#placed < this.chunks && !this.#broken) {
      if (!this.mayEndEarly) this.#miscounted(`only ${this.#placed}`);
      this.#broken = 'the acquisition ended before it';
    }
    this.#skipTo(this.chunks);
  }

  async #searchAll(searches: Search[], wanted: number): Promise<void> {
    const results = await Promise.allSettled(searches.map((search) => this.#search(search, wanted)));
    // A later segment's failure can wait until that segment is needed.
    const needed = wanted === Infinity ? results : results.slice(0, 1);
    for (const result of needed) if (result.status === 'rejected') throw result.reason;
  }

  async #search(search: Search, wanted: number): Promise<void> {
    while (search.more && search.chunks < wanted) {
      const { tables, more, broken, resume } = await search.more();
      if ((this.#tablesFound += tables.length) > MAX_TABLES) {
        throw (this.#fault = unsupported(`it has more than ${MAX_TABLES} chunk tables`));
      }
      for (const table of tables) {
        search.tables.push(table);
        search.chunks += table.count;
      }
      search.more = more;
      search.broken = broken && search.part.report(broken);
      if (resume) this.#searches.splice(this.#searches.indexOf(search) + 1, 0, searchOf(search.part, resume));
    }
  }

  /** After a break the count from the front is lost, but what follows the last break can be counted from the end. */
  async #numberFromEnd(): Promise<void> {
    for (let start = this.#current + 1; start < this.#searches.length;) {
      await this.#searchAll(this.#searches.slice(start, start + MOST_AT_ONCE), Infinity);
      while (start < this.#searches.length && !this.#searches[start]!.more) start++;
    }
    const rest = this.#searches.slice(this.#current + 1);
    let next = this.chunks;
    let whole = true;
    for (const search of rest.reverse()) {
      whole &&= !search.broken;
      if (!whole && search.tables.some(({ first }) => first === undefined)) {
        search.part.report('some of its chunks lie between two gaps, so their place on the disk is unknown');
        search.tables = search.tables.filter(({ first }) => first !== undefined);
      }
      for (const table of search.tables.toReversed()) next = table.first ??= next - table.count;
      // So that this is done once.
      this.#broken ??= search.broken;
      search.broken = undefined;
    }
  }

  #place(table: Table, first: number): void {
    if (table.count === 0) return;
    if (first < this.#placed || first + table.count > this.chunks) this.#miscounted('more');
    if (first > this.#placed && !this.#broken && !this.#searches[this.#current]!.broken)
      this.#miscounted('fewer');
    this.#skipTo(first);
    this.#stretches.push(Object.assign(table, { first }));
    this.#placed += table.count;
  }

  #skipTo(chunk: number): void {
    if (chunk === this.#placed) return;
    const reason = this.#searches[this.#current]?.broken ?? this.#broken!;
    this.#stretches.push({ first: this.#placed, count: chunk - this.#placed, reason });
    this.#placed = chunk;
  }

  #miscounted(listed: string): never {
    const advice = this.#searches.length > 1 ? ': a segment may be from another set' : '';
    throw (this.#fault = damaged(
      `it should have ${this.chunks} chunks, but its tables list ${listed}${advice}`,
    ));
  }
}

/**
 * For a set that records no size: how many chunks have a known place. The parts that it returns
 * repeat what was found, without searching again.
 */
export async function countChunks(parts: Part[]): Promise<{ parts: Part[]; chunks: number }> {
  const counted: Part[] = [];
  let [chunks, tablesFound, isBroken] = [0, 0, false];
  for (const part of parts) {
    const tables: Table[] = [];
    let found: TableBatch = { tables: [], more: part.search };
    while (found.more && tablesFound <= MAX_TABLES) {
      found = await found.more();
      tablesFound += found.tables.length;
      for (const table of found.tables.filter(({ first }) => !isBroken || first !== undefined)) {
        chunks = Math.max(chunks, (table.first ??= chunks) + table.count);
        tables.push(table);
      }
    }
    const { broken } = found;
    isBroken ||= broken !== undefined;
    counted.push({ ...part, search: async () => ({ tables, broken }) });
  }
  return { parts: counted, chunks };
}
