// The table of internal snapshots.
import type { Disk } from '../../../disk/disk.js';
import { damaged, VdmountError } from '../../../base/error.js';
import { readBytes } from '../../../disk/io.js';
import type { RecordOf } from '../../../base/struct.js';
import { printable } from '../../../base/text.js';
import { alignUp } from '../../../base/units.js';
import { checkTable, type Header } from './header.js';
import { LIMITS, POINTER_SIZE, SNAPSHOT, SNAPSHOT_EXTRA } from '../layout.js';

export interface Snapshot extends RecordOf<typeof SNAPSHOT> {
  id: string;
  name: string;
  /** The id and the name as they are written back, since they need not be UTF-8. */
  stored: Buffer;
  /** The disk's size when it was taken. */
  size: number;
  extra: Buffer;
}

/** The snapshots, and how many bytes their table takes. */
export async function readSnapshots(
  file: Disk,
  header: Header,
): Promise<{ snapshots: Snapshot[]; length: number }> {
  const { snapshotCount, snapshotsOffset } = header;
  const clusterSize = 1 << header.clusterBits;
  const what = 'the snapshot table';
  checkTable(
    what,
    snapshotsOffset,
    snapshotCount * SNAPSHOT.size,
    LIMITS.snapshots * SNAPSHOT.size,
    clusterSize,
  );
  const snapshots: Snapshot[] = [];
  let length = 0;
  while (snapshots.length < snapshotCount) {
    const at = snapshotsOffset + alignUp(length, 8);
    const record = SNAPSHOT.read(await readBytes(file, at, SNAPSHOT.size, what));
    const { extraLength, idLength, nameLength, l1Offset, l1Entries } = record;
    const restLength = extraLength + idLength + nameLength;
    length = alignUp(length, 8) + SNAPSHOT.size + restLength;
    if (extraLength > LIMITS.snapshotExtra || length > LIMITS.snapshotTableBytes)
      throw damaged(`${what} is too large`);
    checkTable("a snapshot's L1 table", l1Offset, l1Entries * POINTER_SIZE, LIMITS.l1Bytes, clusterSize);
    const rest = await readBytes(file, at + SNAPSHOT.size, restLength, what);
    const extra = rest.subarray(0, extraLength);
    snapshots.push({
      ...record,
      extra,
      stored: rest.subarray(extraLength),
      id: rest.toString('utf8', extraLength, extraLength + idLength),
      name: rest.toString('utf8', extraLength + idLength),
      size: extraLength >= SNAPSHOT_EXTRA.size ? SNAPSHOT_EXTRA.read(extra).size : header.size,
    });
  }
  return { snapshots, length };
}

export function encodeSnapshots(snapshots: Snapshot[]): Buffer {
  return Buffer.concat(
    snapshots.map((snapshot) => {
      // Old entries lack the disk's size. It is added, so that they stay right if the disk is resized.
      const extra = Buffer.concat([snapshot.extra], Math.max(snapshot.extra.length, SNAPSHOT_EXTRA.size));
      const stateSize =
        snapshot.extra.length < SNAPSHOT_EXTRA.offsetOf('size') ? snapshot.stateSize : undefined;
      SNAPSHOT_EXTRA.write(extra, { stateSize, size: snapshot.size });
      const head = SNAPSHOT.write(Buffer.alloc(SNAPSHOT.size), { ...snapshot, extraLength: extra.length });
      const bytes = Buffer.concat([head, extra, snapshot.stored]);
      return Buffer.concat([bytes], alignUp(bytes.length, 8));
    }),
  );
}

/** By name, or else by id. */
export function findSnapshot(snapshots: Snapshot[], wanted: string): Snapshot {
  const found = snapshots.find(({ name }) => name === wanted) ?? snapshots.find(({ id }) => id === wanted);
  if (found) return found;
  const names = snapshots.slice(0, 20).map(({ name }) => name);
  throw new VdmountError(
    'EINVAL',
    printable(`there is no snapshot ${wanted}; it has ${names.join(', ') || 'none'}`),
  );
}
