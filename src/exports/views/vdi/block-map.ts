// The VDI view's block map: the slot of the file that stores each block of the guest's disk. It starts
// with block n in slot n, and takes memory only around the entries that have changed since.
import { ENTRY_SIZE, ZEROED } from '../../../formats/vdi/layout.js';

const PAGE_ENTRIES = 256;
const NO_BLOCK = 0xffffffff;

/** A table of 32-bit numbers in which entry n is n until it is set. */
class IdentityTable {
  readonly #pages = new Map<number, Uint32Array>();

  get untouched(): boolean {
    return this.#pages.size === 0;
  }

  get(index: number): number {
    return this.#pages.get(Math.floor(index / PAGE_ENTRIES))?.[index % PAGE_ENTRIES] ?? index;
  }

  set(index: number, value: number): void {
    const number = Math.floor(index / PAGE_ENTRIES);
    let page = this.#pages.get(number);
    if (!page) {
      page = new Uint32Array(PAGE_ENTRIES).map((_, place) => number * PAGE_ENTRIES + place);
      this.#pages.set(number, page);
    }
    page[index % PAGE_ENTRIES] = value;
  }

  /** How many entries from `index` on are known to count up by one: at least that entry itself. */
  runFrom(index: number): number {
    if (this.untouched) return Infinity;
    return this.#pages.has(Math.floor(index / PAGE_ENTRIES)) ? 1 : PAGE_ENTRIES - (index % PAGE_ENTRIES);
  }
}

/** Whether a map entry names a slot, and does not mark its block as free. */
export function isSlot(entry: number): boolean {
  return entry < ZEROED;
}

export class BlockMap {
  readonly #entries = new IdentityTable();
  /** By slot, one of the blocks that it stores. */
  readonly #owners = new IdentityTable();
  /** By slot, the others. In the middle of a discard, two blocks have the same slot. */
  readonly #sharers = new Map<number, Set<number>>();

  /** The entries of `fillers` follow those of the disk's `blocks`. A filler has no bytes, so it owns no slot. */
  constructor(
    readonly blocks: number,
    readonly fillers = 0,
  ) {}

  /** Whether no entry has ever changed. */
  get untouched(): boolean {
    return this.#entries.untouched;
  }

  entryOf(block: number): number {
    return this.#entries.get(block);
  }

  ownerOf(slot: number): number | undefined {
    const block = this.#owners.get(slot);
    return block < this.blocks ? block : undefined;
  }

  ownersOf(slot: number): number[] {
    const owner = this.ownerOf(slot);
    return owner === undefined ? [] : [owner, ...(this.#sharers.get(slot) ?? [])];
  }

  /** How many slots from this one on are known to store consecutive blocks or, if it has no owner, to have none. */
  runFrom(slot: number): number {
    const owner = this.ownerOf(slot);
    return Math.min(this.#owners.runFrom(slot), owner === undefined ? Infinity : this.blocks - owner);
  }

  /** Changes a block's entry. The block leaves its old slot, but owns the new one only after `occupy`. */
  setEntry(block: number, entry: number): void {
    const old = this.entryOf(block);
    this.#entries.set(block, entry);
    if (!isSlot(old) || block >= this.blocks) return;
    const sharers = this.#sharers.get(old);
    if (!sharers?.delete(block)) {
      const [heir = NO_BLOCK] = sharers ?? [];
      this.#owners.set(old, heir);
      sharers?.delete(heir);
    }
    if (sharers?.size === 0) this.#sharers.delete(old);
  }

  occupy(block: number): void {
    const slot = this.entryOf(block);
    if (this.ownerOf(slot) === undefined) this.#owners.set(slot, block);
    else this.#sharers.set(slot, (this.#sharers.get(slot) ?? new Set<number>()).add(block));
  }

  /** The whole entries, as the file holds them, that a range of the map's bytes lies in. */
  entriesAround(offset: number, length: number): { first: number; bytes: Buffer } {
    const first = Math.floor(offset / ENTRY_SIZE);
    const count = Math.ceil((offset + length) / ENTRY_SIZE) - first;
    const bytes = Buffer.allocUnsafe(count * ENTRY_SIZE);
    const words = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    for (let index = 0; index < count;) {
      const end = Math.min(count, index + this.#entries.runFrom(first + index));
      let entry = this.entryOf(first + index);
      while (index < end) words.setUint32(index++ * ENTRY_SIZE, entry++, true);
    }
    return { first, bytes };
  }
}
