import { unsupported } from '../../../disk/error.js';

/** A small signed number for each cluster of a file, kept in pages and only where any has been changed. */
export class Tally {
  readonly pages = new Map<number, Int16Array>();

  constructor(readonly perPage: number) {}

  get(cluster: number): number {
    return this.pages.get(Math.floor(cluster / this.perPage))?.[cluster % this.perPage] ?? 0;
  }

  add(cluster: number, amount: number): void {
    const index = Math.floor(cluster / this.perPage);
    let page = this.pages.get(index);
    if (!page) this.pages.set(index, (page = new Int16Array(this.perPage)));
    const at = cluster - index * this.perPage;
    const sum = page[at]! + amount;
    page[at] = sum;
    if (page[at] !== sum) throw unsupported('a cluster has too many references to count while mounted');
  }
}
