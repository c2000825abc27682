// Which table lists which chunk. Version 1 tables do not say: a chunk's number is the count of all
// entries before it, so tables are found in order, and only as far as reads have needed.
import { damaged, unsupported } from '../../disk/error.js';
import { firstWhere } from '../../disk/search.js';
import { MAX_TABLES } from './layout.js';
import type { Segment, Table, TableSearch, Version } from './segment.js';
import { MOST_AT_ONCE } from './set.js';

/** Chunks that no table lists any more. */
export interface Gap {
  first: number;
  count: number;
  reason: string;
}

export type Stretch = (Table & { first: number }) | Gap;

/** One segment's search. */
interface Search {
  segment: Segment;
  more?: TableSearch;
  /** Found but not yet placed, and the chunks in them. */
  tables: Table[];
  chunks: number;
  broken?: string;
}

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

  constructor(
    version: Version,
    segments: Segment[],
    private readonly chunks: number,
  ) {
    this.#searches = segments.map((segment) => ({
      segment,
      more: version.searchTables(segment),
      tables: [],
      chunks: 0,
    }));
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
    if (this.#placed < this.chunks && !this.#broken) this.#miscounted(`only ${this.#placed}`);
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
      const { tables, more, broken } = await search.more();
      if ((this.#tablesFound += tables.length) > MAX_TABLES) {
        throw (this.#fault = unsupported(`it has more than ${MAX_TABLES} chunk tables`));
      }
      for (const table of tables) {
        search.tables.push(table);
        search.chunks += table.count;
      }
      search.more = more;
      if (broken) search.segment.note(broken);
      search.broken = broken && `${search.segment.name}: ${broken}`;
    }
  }

  /** After a break the count from the front is lost, but whole segments at the end can be counted from there. */
  async #numberFromEnd(): Promise<void> {
    const rest = this.#searches.slice(this.#current + 1);
    for (let start = 0; start < rest.length; start += MOST_AT_ONCE) {
      await this.#searchAll(rest.slice(start, start + MOST_AT_ONCE), Infinity);
    }
    let next = this.chunks;
    let whole = true;
    for (const search of rest.reverse()) {
      whole &&= !search.broken;
      if (!whole) search.tables = search.tables.filter(({ first }) => first !== undefined);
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
    const reason = `its chunk table is lost: ${this.#searches[this.#current]?.broken ?? this.#broken}`;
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
