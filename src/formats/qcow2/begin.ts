// What must happen before the first write. Until then, an image that is open for writing is unchanged.
import type { ResizableDisk } from '../../disk/disk.js';
import { Allocator } from './allocator.js';
import { Guard } from './guard.js';
import { HeaderFullError, type HeaderStore } from './header-store.js';
import { hasFeature } from './header.js';
import { AUTOCLEAR } from './layout.js';
import { rebuildRefcounts } from './rebuild.js';
import { readRefTable } from './refcount-layout.js';
import { Refcounts } from './refcounts.js';
import { mayLeak, withMayLeak } from './state.js';
import type { Space } from './writable-tables.js';

/** Each other autoclear bit vouches for something that our writes would not keep true. */
const KEPT_AUTOCLEAR = AUTOCLEAR.rawDataFile;

/** A header with no room for the mark costs only this: what a crash leaks stays leaked until a check. */
export async function markMayLeak(store: HeaderStore, value: boolean): Promise<void> {
  if (mayLeak(store.header) === value) return;
  await store
    .update((header) => withMayLeak(header, value))
    .catch((error: unknown) => {
      if (!(error instanceof HeaderFullError)) throw error;
    });
}

export async function beginWriting(
  file: ResizableDisk,
  store: HeaderStore,
  durable: boolean,
): Promise<Space> {
  const { autoclear, clusterBits } = store.header;
  const unknown = (autoclear & ~KEPT_AUTOCLEAR) !== 0n;
  if (unknown) await store.setFields({ autoclear: autoclear & KEPT_AUTOCLEAR });
  if (hasFeature(store.header, 'dirty') || mayLeak(store.header)) await rebuildRefcounts(file, store);
  const refTable = await readRefTable(file, store.header);
  const guard = await Guard.survey(file, store.header, refTable);
  await markMayLeak(store, true);
  const allocator = new Allocator(
    file,
    new Refcounts(file, store, guard, refTable),
    1 << clusterBits,
    durable,
  );
  return { allocator, guard };
}
