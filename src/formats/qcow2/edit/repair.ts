// What a repair does beyond counting anew. Which of two users of a cluster is the rightful one cannot be
// known, so each gets the bytes that it reads now, in a cluster of its own.
import { readPadded } from '../../../disk/io.js';
import { readBitmaps } from '../metadata/bitmaps.js';
import type { Census } from '../metadata/census.js';
import { setBitmaps, withRanges } from './bitmaps.js';
import { setSnapshots, snapshotsOf } from './changes.js';
import { clustersIn, clustersOf, type L2Entry } from '../metadata/entry.js';
import { geometryOf } from '../metadata/header.js';
import { BITMAP_FLAG, POINTER_SIZE } from '../layout.js';
import type { Rewrite } from './rewrite.js';
import { bitmapStructures } from '../metadata/structures.js';
import type { L1 } from '../read/tables.js';

/** A bitmap that shared a cluster may have had its bits overwritten, so it is emptied and flagged. */
async function separateBitmaps(
  draft: Rewrite,
  isShared: (offset: number, length: number) => boolean,
): Promise<void> {
  const bitmaps = await readBitmaps(draft.file, draft.header);
  for (const [index, bitmap] of bitmaps.entries()) {
    for await (const { offset, length } of bitmapStructures(draft.file, bitmap, draft.clusterSize)) {
      if (!isShared(offset, length)) continue;
      bitmaps[index] = await withRanges(draft, { ...bitmap, flags: bitmap.flags | BITMAP_FLAG.inUse });
      break;
    }
  }
  if (bitmaps.length > 0) await setBitmaps(draft, bitmaps);
}

/** The entry, with its data moved if that lies on metadata. */
function separateEntry(draft: Rewrite, { metadata }: Census): (entry: L2Entry) => L2Entry | Promise<L2Entry> {
  const geometry = geometryOf(draft.header);
  const move = async (entry: L2Entry): Promise<L2Entry> => {
    const bytes = Buffer.alloc(entry.packed || draft.clusterSize);
    await readPadded(draft.file, bytes, entry.host);
    return { ...entry, host: await draft.put(bytes) };
  };
  return (entry) =>
    clustersOf(entry, geometry).some((cluster) => metadata.has(cluster)) ? move(entry) : entry;
}

/** Ends every overlap, under snapshots too. Writing the entries anew also drops their reserved bits. */
export async function separateData(draft: Rewrite): Promise<void> {
  const census = await draft.census();
  const edit = separateEntry(draft, census);
  const isShared = (offset: number, length: number): boolean =>
    clustersIn(offset, length, draft.clusterSize).some((cluster) => census.counts[cluster]! > 1);
  const done = new Map<number, number>();
  // All other metadata moves away from an L2 table, so that can stay.
  const separate = async (l1: L1): Promise<L1> =>
    draft.editEntries(
      isShared(l1.l1Offset, l1.l1Entries * POINTER_SIZE) ? await draft.copyL1(l1) : l1,
      edit,
      { done },
    );

  draft.set(await separate(draft.header));
  const snapshots = await snapshotsOf(draft);
  for (const snapshot of snapshots) Object.assign(snapshot, await separate(snapshot));
  await setSnapshots(draft, snapshots);
  await separateBitmaps(draft, isShared);
}
