// Where each guest byte comes from.
import { MappedDisk, type Run } from '../../../disk/block-map.js';
import { deflate, zstd } from '../../../codecs/block.js';
import type { Disk } from '../../../disk/disk.js';
import { damaged } from '../../../base/error.js';
import { MiB } from '../../../base/units.js';
import type { Salvage } from '../../../disk/salvage.js';
import { bitRange, type L2Entry } from '../metadata/entry.js';
import { compressionOf, type Header } from '../metadata/header.js';
import type { Tables } from './tables.js';

/** Longer than any read: whoever asks about so much is walking the map, and would only churn the cache. */
const LONG_WALK = 64 * MiB;

export interface Mapping {
  label: string;
  size: number;
  header: Header;
  tables: Tables;
  /** Where stored clusters lie: the image file, or its data file. */
  data: Disk;
  parent?: Disk;
  salvage?: Salvage;
}

export function mapClusters({ label, size, header, tables, data, parent, salvage }: Mapping): Disk {
  const { clusterSize, subclusters, perTable, external } = tables.geometry;
  const unit = clusterSize / subclusters;
  const span = perTable * clusterSize;
  const all = bitRange(0, subclusters);
  const codec = compressionOf(header) === 'zstd' ? zstd : deflate;

  function runOf({ host, copied, packed, stored, zero }: L2Entry, offset: number, skip: number): Run {
    if (packed) {
      // The length is rounded up to sectors, and may reach past the last byte of the file.
      const block = { file: data, at: host, storedLength: packed, size: clusterSize, codec };
      return { kind: 'packed', length: clusterSize - skip, block, skip };
    }
    const first = Math.floor(skip / unit);
    const isStored = (stored >>> first) & 1;
    const isZero = (zero >>> first) & 1;
    let end = first + 1;
    while (end < subclusters && ((stored >>> end) & 1) === isStored && ((zero >>> end) & 1) === isZero) end++;
    const length = end * unit - skip;
    if (!isStored) {
      const at = host !== 0 || (external && copied) ? host + skip : undefined;
      return { kind: isZero ? 'zero' : 'parent', length, at };
    }
    if (external && host + skip !== offset)
      throw damaged('a cluster is misplaced in the data file', { offset });
    return { kind: 'stored', length, file: data, at: host + skip };
  }

  function isUniform({ packed, stored, zero }: L2Entry): boolean {
    return !packed && (stored === all || zero === all || (stored | zero) === 0);
  }

  function locate(offset: number, length: number): Run | Promise<Run> {
    const cluster = Math.floor(offset / clusterSize);
    const table = tables.table(cluster);
    if (table instanceof Promise) return table.then(() => locate(offset, length));
    if (table.host === 0) return { kind: 'parent', length: span - (offset % span) };
    if (length >= Math.max(span, LONG_WALK) && offset % span === 0) {
      return tables
        .wholeTable(table)
        .then((first) =>
          first && isUniform(first) ? { ...runOf(first, offset, 0), length: span } : locate(offset, span - 1),
        );
    }
    const skip = offset - cluster * clusterSize;
    const entry = tables.entry(cluster, table);
    if (entry instanceof Promise) return entry.then((found) => runOf(found, offset, skip));
    const run = runOf(entry, offset, skip);
    const wanted = Math.ceil((skip + length) / clusterSize);
    if (isUniform(entry)) run.length += (tables.alike(cluster, table, wanted) - 1) * clusterSize;
    return run;
  }

  return new MappedDisk({ label, size, parent, salvage, locate, close: () => tables.close() });
}
