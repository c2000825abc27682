// What must happen before the first write. Until then, an image that is open for writing is unchanged.
import type { ResizableDisk } from '../../../disk/disk.js';
import type { Quota } from '../../../disk/quota.js';
import { Allocator } from './allocator.js';
import { canHaveLog, WriteLog } from '../log/write-log.js';
import { Guard } from './guard.js';
import type { HeaderStore } from '../metadata/header-store.js';
import { geometryOf, hasFeature, type Header } from '../metadata/header.js';
import { readRefTable } from '../metadata/refcount-layout.js';
import { bytesCounted, Refcounts } from './refcounts.js';
import { rewrite } from '../edit/rewrite.js';
import { markMayLeak, mayLeak } from '../metadata/state.js';
import { Tracker } from './tracker.js';
import type { Writing } from './writable-tables.js';

/** Whether the refcounts have to be made anew first. */
export function needsRefcountRebuild(header: Header): boolean {
  return hasFeature(header, 'dirty') || mayLeak(header);
}

/** What a quota is charged for. Until the refcounts are rebuilt, that includes what a crash has leaked. */
export async function bytesInUse(file: ResizableDisk, header: Header): Promise<number> {
  return bytesCounted(file, geometryOf(header), await readRefTable(file, header));
}

export async function beginWriting(
  file: ResizableDisk,
  store: HeaderStore,
  writeback: boolean,
  quota?: Quota,
): Promise<Writing> {
  if (needsRefcountRebuild(store.header)) {
    const before = quota ? await bytesInUse(file, store.header) : 0;
    await rewrite(file, store);
    quota?.charge((await bytesInUse(file, store.header)) - before);
  }
  const refTable = await readRefTable(file, store.header);
  const guard = await Guard.survey(file, store.header, refTable);
  await store.dropUnknownFeatures();
  await markMayLeak(store, true);
  const { header } = store;
  const logged = !writeback && canHaveLog(header);
  const refcounts = new Refcounts(file, store, guard, refTable);
  const allocator = new Allocator(file, refcounts, 1 << header.clusterBits, logged, header.size, quota);
  const writeLog = logged ? await WriteLog.start(file, store, allocator, guard) : undefined;
  // Last, since it flags the bitmaps, and another try would take them for spoiled.
  return { allocator, guard, writeLog, tracker: await Tracker.start(file, store.header) };
}
