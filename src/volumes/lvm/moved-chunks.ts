// A volume with some of its chunks in another, as under a classic snapshot or a cache.
import { damaged, unsupported } from '../../base/error.js';
import { firstWhere } from '../../base/search.js';
import { MappedDisk, type Run } from '../../disk/block-map.js';
import type { Disk } from '../../disk/disk.js';

/** Each takes eight bytes: its number in the origin, above its number in the store. */
const MAX_MOVED = 2 ** 23;
const STORE_BITS = 26n;
const STORE_CHUNKS = 2 ** 26;
const ORIGIN_CHUNKS = 2 ** 38;

/** Calls `add` for each chunk that is in the store. */
export type ListMoved = (add: (inOrigin: number, inStore: number) => void) => Promise<void>;

async function sortedFrom(list: ListMoved): Promise<BigUint64Array> {
  let entries = new BigUint64Array(1024);
  let count = 0;
  await list((inOrigin, inStore) => {
    if (inOrigin >= ORIGIN_CHUNKS || inStore >= STORE_CHUNKS)
      throw damaged('a chunk lies impossibly far away');
    if (count === MAX_MOVED) throw unsupported(`it has more than ${MAX_MOVED} chunks of its own`);
    if (count === entries.length) {
      const larger = new BigUint64Array(2 * count);
      larger.set(entries);
      entries = larger;
    }
    entries[count++] = (BigInt(inOrigin) << STORE_BITS) | BigInt(inStore);
  });
  return entries.subarray(0, count).sort();
}

/** The list is read when the disk first is. */
export function withMovedChunks(
  label: string,
  origin: Disk,
  store: Disk,
  chunk: number,
  list: ListMoved,
): Disk {
  let sorted: BigUint64Array | undefined;
  let loading: Promise<BigUint64Array> | undefined;

  function runAt(offset: number, entries: BigUint64Array): Run {
    const index = Math.floor(offset / chunk);
    const least = BigInt(index) << STORE_BITS;
    const entry = entries[firstWhere(entries.length, (at) => entries[at]! >= least)];
    const next = entry === undefined ? Infinity : Number(entry >> STORE_BITS);
    if (next > index) return { kind: 'parent', length: Math.min(origin.size, next * chunk) - offset };
    const skip = offset - index * chunk;
    return { kind: 'stored', file: store, at: Number(entry! - least) * chunk + skip, length: chunk - skip };
  }

  return new MappedDisk({
    label,
    size: origin.size,
    parent: origin,
    locate(offset) {
      if (sorted) return runAt(offset, sorted);
      loading ??= sortedFrom(list).finally(() => (loading = undefined));
      return loading.then((entries) => runAt(offset, (sorted = entries)));
    },
  });
}
