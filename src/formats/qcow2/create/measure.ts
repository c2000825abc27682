// How long a qcow2 file gets, by qemu-img's reckoning.
import { alignUp } from '../../../base/units.js';
import { bitmapClusters, encodeBitmaps, type Bitmap } from '../metadata/bitmaps.js';
import { geometryOf, type Header } from '../metadata/header.js';
import { POINTER_SIZE } from '../layout.js';
import { sizeRefTable } from '../metadata/refcount-layout.js';

/** The clusters of an image that stores its whole disk, less the refcounts' own. */
export function countedClusters(header: Header): number {
  const { clusterSize } = geometryOf(header);
  const l1 = Math.ceil((header.l1Entries * POINTER_SIZE) / clusterSize);
  return 1 + l1 + header.l1Entries + Math.ceil(header.size / clusterSize);
}

export function fullyAllocatedSize(header: Header): number {
  const geometry = geometryOf(header);
  const end = countedClusters(header);
  const { newBlocks, tableClusters } = sizeRefTable({ kept: [], start: end, end }, geometry);
  return (end + newBlocks + tableClusters) * geometry.clusterSize;
}

/** What the bitmaps take at most in an image with this header. */
export function bitmapsSize(bitmaps: Bitmap[], header: Header): number {
  const { clusterSize } = geometryOf(header);
  let total = alignUp(encodeBitmaps(bitmaps).length, clusterSize);
  for (const { granularityBits } of bitmaps) {
    const clusters = bitmapClusters(header, granularityBits);
    total += clusters * clusterSize + alignUp(clusters * POINTER_SIZE, clusterSize);
  }
  return total;
}
