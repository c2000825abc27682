// Knows which clusters are metadata, so that a damaged table or refcount cannot make us write over any.
import type { Disk } from '../../../disk/disk.js';
import { clustersIn } from '../metadata/entry.js';
import type { Header } from '../metadata/header.js';
import type { RefTable } from '../metadata/refcount-layout.js';
import type { ClusterRun } from '../metadata/runs.js';
import { whyMisplaced, refcountStructures, structuresOf, type Structure } from '../metadata/structures.js';
import { inconsistent } from '../metadata/inconsistent.js';

export class Guard {
  readonly #metadata = new Map<number, Structure['what']>();

  private constructor(private readonly clusterSize: number) {}

  /** Throws if metadata overlaps or lies outside the file. */
  static async survey(file: Disk, header: Header, refTable?: RefTable): Promise<Guard> {
    const guard = new Guard(1 << header.clusterBits);
    const add = (structure: Structure): void => {
      const { what, offset } = structure;
      const problem = whyMisplaced(structure, file, guard.clusterSize);
      if (problem) throw inconsistent(problem);
      // Snapshots share L2 tables.
      const shared = what === 'L2 table' && header.snapshotCount > 0;
      if (!shared || guard.#metadata.get(offset / guard.clusterSize) !== what) guard.add(structure);
    };
    for await (const structure of structuresOf(file, header)) add(structure);
    if (refTable) refcountStructures(refTable, guard.clusterSize).forEach(add);
    return guard;
  }

  add({ what, offset, length }: Structure): void {
    for (const cluster of clustersIn(offset, length, this.clusterSize)) {
      this.check(cluster, `a ${what}`);
      this.#metadata.set(cluster, what);
    }
  }

  remove(cluster: number): void {
    this.#metadata.delete(cluster);
  }

  /** As `check`, for each cluster of a run, which may be far longer than the list of metadata. */
  checkRun({ first, count }: ClusterRun, use: string): void {
    if (count <= this.#metadata.size)
      for (let cluster = first; cluster < first + count; cluster++) this.check(cluster, use);
    else
      for (const cluster of this.#metadata.keys())
        if (cluster >= first && cluster < first + count) this.check(cluster, use);
  }

  /** Throws if the cluster, about to be used as `use`, is metadata. */
  check(cluster: number, use: string): void {
    const what = this.#metadata.get(cluster);
    if (what) throw inconsistent(`${use} would overlap the ${what} at ${cluster * this.clusterSize}`);
  }
}
