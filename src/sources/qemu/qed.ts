// QEMU fills the rest of a QED cluster from the parent when a part of it is first written, even if the image
// marks that cluster as zeros. So it is handed such clusters whole.
import { withBuffer } from '../../disk/buffers.js';
import type { WritableDisk } from '../../disk/disk.js';
import { knownZero } from '../../disk/io.js';
import { RangeLock } from '../../disk/range-lock.js';
import { alignDown, alignUp } from '../../base/units.js';

export function keepingZeroClusters(disk: WritableDisk, clusterSize: number): WritableDisk {
  const lock = new RangeLock();
  const withClusters = (offset: number, length: number, work: () => Promise<void>): Promise<void> =>
    lock.with(alignDown(offset, clusterSize), alignUp(offset + length, clusterSize), true, work);

  /** `data` lies within one cluster. One request fills it, so no crash can come between the zeros and the data. */
  async function writePart(data: Buffer, offset: number): Promise<void> {
    if (data.length === 0) return;
    const start = alignDown(offset, clusterSize);
    const length = Math.min(clusterSize, disk.size - start);
    if (!(await knownZero(disk, start, length))) return disk.write(data, offset);
    await withBuffer(length, (cluster) => {
      data.copy(cluster.fill(0), offset - start);
      return disk.write(cluster, start);
    });
  }

  async function write(data: Buffer, offset: number): Promise<void> {
    const head = Math.min(data.length, alignUp(offset, clusterSize) - offset);
    const tail = head + alignDown(data.length - head, clusterSize);
    await writePart(data.subarray(0, head), offset);
    if (tail > head) await disk.write(data.subarray(head, tail), offset + head);
    await writePart(data.subarray(tail), offset + tail);
  }

  return {
    ...disk,
    write: (data, offset) => withClusters(offset, data.length, () => write(data, offset)),
    zero: (offset, length) => withClusters(offset, length, () => disk.zero(offset, length)),
  };
}
