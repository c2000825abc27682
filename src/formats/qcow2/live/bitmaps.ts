// Changes the bitmaps of an image that is being written. An enabled one is flagged in the file as long as the writer
// runs, and its true bits are the stored ones together with the tracker's marks.
import { Marks } from '../../../disk/marks.js';
import type { OverlayState } from '../../format.js';
import { setBitmaps } from '../edit/bitmaps.js';
import type { Draft } from '../edit/draft.js';
import { isSealed, withSeal } from '../metadata/backup-marks.js';
import {
  bitmapDirectory,
  flawOf,
  isEnabled,
  readBitmapCluster,
  readBitmaps,
  readBitmapTable,
  type Bitmap,
} from '../metadata/bitmaps.js';
import { extensionOf, withExtension, type Header } from '../metadata/header.js';
import { BITMAP_FLAG, EXTENSION } from '../layout.js';
import { stateOf, withState } from '../metadata/state.js';
import { bitmapStructures } from '../metadata/structures.js';
import { withDraft, type LiveContext, type LiveDraft } from './draft.js';

/** The bitmaps, flagged only if they may have missed changes. */
export async function currentBitmaps({
  file,
  store,
  tracker,
}: Pick<LiveContext, 'file' | 'store' | 'tracker'>): Promise<Bitmap[]> {
  const tracked = new Map(tracker.tracked.map(({ bitmap }) => [bitmap.tableOffset, bitmap]));
  return (await readBitmaps(file, store.header)).map((bitmap) => tracked.get(bitmap.tableOffset) ?? bitmap);
}

/** Marks that note every write from now on, until they are taken out of the tracker's listeners. */
export function listen({ store, tracker }: LiveContext, granularityBits: number): Marks {
  const marks = new Marks(granularityBits, 1 << store.header.clusterBits);
  tracker.listeners.add(marks);
  return marks;
}

/** Sets in `marks` all the bits that the bitmap has now. */
export async function addBits(context: LiveContext, bitmap: Bitmap, marks: Marks): Promise<void> {
  const { file, store, tracker, allocator } = context;
  const clusterSize = 1 << store.header.clusterBits;
  await tracker.save(allocator);
  for (const [index, cluster] of (await readBitmapTable(file, bitmap, clusterSize)).entries()) {
    if (!cluster.host && !cluster.fill) continue;
    marks.addPage(index, await readBitmapCluster(file, cluster, clusterSize));
    await new Promise(setImmediate);
  }
}

async function clustersUsed(draft: LiveDraft, header: Header, bitmaps: Bitmap[]): Promise<Set<number>> {
  const directory = bitmapDirectory(header);
  const used = new Set(directory && draft.clustersOf(directory));
  for (const bitmap of bitmaps) {
    for await (const structure of bitmapStructures(draft.file, bitmap, draft.clusterSize))
      for (const cluster of draft.clustersOf(structure)) used.add(cluster);
  }
  return used;
}

/** Makes the change from `from` to `to` in the directory, the seal and the state. The rest of a header may have changed since. */
function sameChange(from: Header, to: Header): (header: Header) => Header {
  const [before, after] = [stateOf(from), stateOf(to)];
  const keys = Object.keys({ ...before, ...after }) as (keyof OverlayState)[];
  const changes = keys
    .filter((key) => JSON.stringify(before[key]) !== JSON.stringify(after[key]))
    .map((key) => [key, after[key]]);
  return (header) => {
    const stated =
      changes.length > 0 ? withState(header, Object.fromEntries(changes) as OverlayState) : header;
    const changed = withExtension(stated, EXTENSION.bitmaps, extensionOf(to, EXTENSION.bitmaps));
    return { ...withSeal(changed, isSealed(to)), autoclear: to.autoclear };
  };
}

/**
 * Replaces the bitmaps with what `edit` makes of them. It finds every bit stored, and may change, add or remove the
 * one called `name`. If that ends up enabled, it gets the marks of `since` too, which must be listening already.
 */
export function editLiveBitmap(
  context: LiveContext,
  name: string,
  since: Marks,
  edit: (draft: Draft, bitmaps: Bitmap[]) => Promise<Bitmap[]>,
): Promise<void> {
  return withDraft(context, async (draft) => {
    const { file, store, tracker, allocator } = context;
    const old = draft.header;
    await tracker.save(allocator);
    const before = await currentBitmaps(context);
    const after = await edit(draft, before);
    const marks = new Map(tracker.tracked.map((tracked) => [tracked.bitmap, tracked.marks]));
    const edited = after.find((bitmap) => bitmap.name === name);
    if (edited && isEnabled(edited) && !flawOf(edited, old)) marks.set(edited, since);
    const flagged = (bitmap: Bitmap): Bitmap => ({ ...bitmap, flags: bitmap.flags | BITMAP_FLAG.inUse });
    await setBitmaps(
      draft,
      after.map((bitmap) => (marks.has(bitmap) ? flagged(bitmap) : bitmap)),
    );
    const tracked = (await readBitmaps(file, draft.header)).flatMap(({ at }, index) => {
      const bitmap = after[index]!;
      return marks.has(bitmap) ? { bitmap: { ...bitmap, at }, marks: marks.get(bitmap)! } : [];
    });
    const kept = await clustersUsed(draft, draft.header, after);
    const unused = [...(await clustersUsed(draft, old, before)), ...draft.taken].filter(
      (cluster) => !kept.has(cluster),
    );
    // A bitmap that is no longer flagged must have its bits on the disk, like every new table.
    await file.flush();
    await draft.giveWay();
    await draft.switchOver(
      () => store.update(sameChange(old, draft.header)),
      () => store.update(sameChange(draft.header, old)),
    );
    tracker.tracked = tracked;
    await draft.release(unused);
  });
}
