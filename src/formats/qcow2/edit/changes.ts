// Changes to snapshots, size and settings, as parts of a rewrite.
import { unsupported, VdmountError } from '../../../base/error.js';
import { formatSize } from '../../../base/units.js';
import { bitmapDirectory } from '../metadata/bitmaps.js';
import { refitBitmaps } from './bitmaps.js';
import { UNMAPPED, type L2Entry } from '../metadata/entry.js';
import {
  compressionOf,
  geometryOf,
  l1EntriesFor,
  V2_DEFAULTS,
  withExtension,
  type Header,
} from '../metadata/header.js';
import {
  COMPATIBLE,
  COMPRESSION_FIELD_SIZE,
  EXTENSION,
  LIMITS,
  POINTER_SIZE,
  SNAPSHOT_EXTRA,
} from '../layout.js';
import type { L1 } from '../read/tables.js';
import type { Draft } from './draft.js';
import type { Rewrite } from './rewrite.js';
import { encodeSnapshots, findSnapshot, readSnapshots, type Snapshot } from '../metadata/snapshots.js';
import { stateOf, withState } from '../metadata/state.js';

const LONGEST_NAME = 255;
/** After the two sizes comes an instruction count, all ones where there is none. */
const NO_INSTRUCTION_COUNT = Buffer.alloc(8, 0xff);

export async function snapshotsOf({ file, header }: Draft): Promise<Snapshot[]> {
  return (await readSnapshots(file, header)).snapshots;
}

export async function setSnapshots(draft: Draft, snapshots: Snapshot[]): Promise<void> {
  const table = encodeSnapshots(snapshots);
  if (snapshots.length > LIMITS.snapshots || table.length > LIMITS.snapshotTableBytes) {
    throw new VdmountError('ENOSPC', 'the image cannot hold more snapshots');
  }
  draft.set({ snapshotCount: snapshots.length, snapshotsOffset: await draft.put(table) });
}

/** Adds an entry to the table of snapshots. `storeL1` makes the snapshot's L1 table. */
export async function addSnapshot(draft: Draft, name: string, storeL1: () => Promise<L1>): Promise<void> {
  const { header } = draft;
  if (geometryOf(header).external) throw unsupported('an image with a data file cannot hold snapshots');
  if (!name || Buffer.byteLength(name) > LONGEST_NAME) {
    throw new VdmountError('EINVAL', `a snapshot's name takes 1 to ${LONGEST_NAME} bytes`);
  }
  const snapshots = await snapshotsOf(draft);
  const now = Date.now();
  const id = String(snapshots.reduce((most, { id }) => Math.max(most, Number.parseInt(id) || 0), 0) + 1);
  snapshots.push({
    ...(await storeL1()),
    ...{ id, name, stored: Buffer.from(id + name), idLength: id.length, nameLength: Buffer.byteLength(name) },
    ...{ extraLength: 0, guestClock: 0n, stateSize: 0 },
    size: header.size,
    seconds: Math.floor(now / 1000),
    nanoseconds: (now % 1000) * 1e6,
    extra: Buffer.concat([Buffer.alloc(SNAPSHOT_EXTRA.size), NO_INSTRUCTION_COUNT]),
  });
  await setSnapshots(draft, snapshots);
}

/** Takes an entry out of the table of snapshots, and returns it. */
export async function removeSnapshot(draft: Draft, name: string): Promise<Snapshot> {
  const snapshots = await snapshotsOf(draft);
  const snapshot = findSnapshot(snapshots, name);
  await setSnapshots(draft, snapshots.toSpliced(snapshots.indexOf(snapshot), 1));
  return snapshot;
}

export function createSnapshot(draft: Rewrite, name: string): Promise<void> {
  return addSnapshot(draft, name, () => draft.copyL1(draft.header));
}

export async function deleteSnapshot(draft: Rewrite, name: string): Promise<void> {
  await removeSnapshot(draft, name);
}

/** Any byte may change, so the enabled bitmaps note them all. */
export async function applySnapshot(draft: Rewrite, name: string): Promise<void> {
  const snapshot = findSnapshot(await snapshotsOf(draft), name);
  draft.set(
    await draft.copyL1(snapshot, Math.max(snapshot.l1Entries, l1EntriesOf(draft.header, snapshot.size))),
  );
  await setSize(draft, snapshot.size, 0);
}

function l1EntriesOf(header: Header, size: number): number {
  const entries = l1EntriesFor(size, geometryOf(header));
  if (entries * POINTER_SIZE <= LIMITS.l1Bytes) return entries;
  throw new VdmountError('EFBIG', `${formatSize(size)} is too large for this image's clusters`);
}

/** Drops whatever is mapped from the byte `kept` on, and makes the L1 table large enough for `size`. */
export async function fitTables(draft: Rewrite, kept: number, size: number): Promise<void> {
  const entries = l1EntriesOf(draft.header, size);
  const cut = await draft.copyL1(draft.header, l1EntriesOf(draft.header, kept));
  const from = Math.ceil(kept / draft.clusterSize);
  const trimmed = await draft.editEntries(cut, (entry, cluster) => (cluster < from ? entry : UNMAPPED), {
    from,
  });
  draft.set(entries === trimmed.l1Entries ? trimmed : await draft.copyL1(trimmed, entries));
}

/** Drops the clusters that lie wholly before the byte `end`. */
export async function dropBefore(draft: Rewrite, end: number): Promise<void> {
  const isBefore = (cluster: number): boolean => (cluster + 1) * draft.clusterSize <= end;
  draft.set(
    await draft.editEntries(draft.header, (entry, cluster) => (isBefore(cluster) ? UNMAPPED : entry)),
  );
}

/** The tables must fit already. */
export async function setSize(draft: Rewrite, size: number, changedFrom: number): Promise<void> {
  const old = draft.header;
  if (size !== old.size && old.snapshotCount > 0) await setSnapshots(draft, await snapshotsOf(draft));
  if (size !== old.size && stateOf(old).size !== undefined)
    draft.header = withState(draft.header, { size: undefined });
  draft.set({ size });
  await refitBitmaps(draft, old, changedFrom);
}

export interface Amendment {
  version?: 2 | 3;
  lazyRefcounts?: boolean;
  refcountBits?: number;
}

/** Version 2 has no zero flag, so a zero cluster over a parent has to become a cluster of zeros. */
async function downgrade(draft: Rewrite): Promise<void> {
  const { header } = draft;
  const snapshots = await snapshotsOf(draft);
  const { external, subclusters } = geometryOf(header);
  const obstacles = {
    'a data file': external,
    'extended L2 entries': subclusters > 1,
    'zstd compression': compressionOf(header) === 'zstd',
    bitmaps: bitmapDirectory(header),
    'refcount_bits other than 16': header.refcountOrder !== V2_DEFAULTS.refcountOrder,
    'snapshots of another size': snapshots.some(({ size }) => size !== header.size),
  };
  const obstacle = Object.entries(obstacles).find(([, present]) => present);
  if (obstacle) throw unsupported(`compat=0.10 cannot hold ${obstacle[0]}`);

  const zeros = Buffer.alloc(draft.clusterSize);
  const expand = (entry: L2Entry): L2Entry | Promise<L2Entry> => {
    if (!entry.zero) return entry;
    return header.backing.length > 0
      ? draft.put(zeros).then((host) => ({ ...UNMAPPED, host, stored: 1 }))
      : UNMAPPED;
  };
  const done = new Map<number, number>();
  draft.set(await draft.editEntries(header, expand, { done }));
  for (const snapshot of snapshots)
    Object.assign(snapshot, await draft.editEntries(snapshot, expand, { done }));
  await setSnapshots(draft, snapshots);
  draft.header = withExtension(
    withExtension(draft.header, EXTENSION.featureNames, undefined),
    EXTENSION.bitmaps,
    undefined,
  );
  draft.set({ ...V2_DEFAULTS, version: 2, optional: Buffer.alloc(0) });
}

export async function amend(draft: Rewrite, amendment: Amendment): Promise<void> {
  const { version = draft.header.version, lazyRefcounts, refcountBits } = amendment;
  const refcountOrder = refcountBits === undefined ? draft.header.refcountOrder : Math.log2(refcountBits);
  if (!Number.isInteger(refcountOrder) || refcountOrder > LIMITS.refcountOrder) {
    throw new VdmountError('EINVAL', 'refcount_bits must be a power of two up to 64');
  }
  if (version === 2 && (lazyRefcounts || (refcountBits ?? 16) !== 16)) {
    throw new VdmountError('EINVAL', 'lazy_refcounts and refcount_bits need compat=1.1');
  }
  draft.set({ refcountOrder });
  if (version < draft.header.version) return downgrade(draft);
  if (version > draft.header.version) {
    await setSnapshots(draft, await snapshotsOf(draft));
    draft.set({ version, optional: Buffer.alloc(COMPRESSION_FIELD_SIZE) });
  }
  const others = draft.header.compatible & ~COMPATIBLE.lazyRefcounts;
  if (lazyRefcounts !== undefined)
    draft.set({ compatible: lazyRefcounts ? others | COMPATIBLE.lazyRefcounts : others });
}
