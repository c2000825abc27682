/**
 * A signed number for each cluster of a file, kept in pages and only where any has been changed. A page takes one
 * byte a cluster until a number outgrows that.
 */
export class Tally {
  readonly pages = new Map<number, Int8Array | Int32Array>();

  constructor(readonly perPage: number) {}

  get(cluster: number): number {
    const index = Math.floor(cluster / this.perPage);
    return this.pages.get(index)?.[cluster - index * this.perPage] ?? 0;
  }

  add(cluster: number, amount: number): void {
    const index = Math.floor(cluster / this.perPage);
    let page = this.pages.get(index);
    if (!page) this.pages.set(index, (page = new Int8Array(this.perPage)));
    const at = cluster - index * this.perPage;
    const sum = page[at]! + amount;
    if (Math.abs(sum) > 127 && page instanceof Int8Array)
      this.pages.set(index, (page = Int32Array.from(page)));
    page[at] = sum;
  }
}
