// Gives an overlay another base. In safe mode the clusters that would then read differently are first
// copied into the overlay, where they read as before, and the header changes last.
import { padded, zeros } from '../../disk/compose.js';
import type { Disk, WritableDisk } from '../../disk/disk.js';
import { explain, VdmountError } from '../../base/error.js';
import { withBoth } from '../../disk/io.js';
import { alignDown, alignUp } from '../../base/units.js';
import { keepSnapshots } from '../../formats/qcow2/edit/keep-snapshots.js';
import { HeaderFullError } from '../../formats/qcow2/metadata/header-store.js';
import { storedGeometry, withState } from '../../formats/qcow2/metadata/state.js';
import { geometryToKeep } from '../../open/geometry.js';
import { parseName } from '../../sources/json-name.js';
import { samePlace } from '../../open/files/same-file.js';
import { chosenByUser, readRecord, type BaseRecord } from '../../open/backing/record.js';
import { recordIn, storeRecord, withRecord } from '../../open/backing/store-record.js';
import { chainOf, type OpenLayer } from '../../open/chain.js';
import { checkOverlayOn } from '../../open/encryption.js';
import { checkChain } from '../../open/overlay/check-chain.js';
import { withSession, type Session } from '../../open/session.js';
import { openQcow2Layer } from '../../open/writable.js';
import { sideBySide } from '../allocation.js';
import { openBacking, type Backing } from '../backing.js';
import { byChunk } from '../chunks.js';
import { sourcesOf, whileChecking } from '../convert/source.js';
import { writeSparse } from '../../disk/sparse.js';
import { DEPTH, pieces, type Range } from '../copy.js';
import { inParallel, type JobOptions } from '../job.js';
import { openLocalQcow2, type LocalQcow2 } from './local-qcow2.js';
import { checkNotBelow, refusal, relinked } from './relink.js';
import { noteDiskUntouched } from './untouched-disk.js';

export interface RebaseOptions extends JobOptions {
  /** Change only the record of the base, and copy nothing. */
  unsafe?: boolean;
  /** Copy from an old base that is partial, or fails a stored checksum. */
  salvage?: boolean;
}

/** Where the overlay shows its base, and either base may hold data. */
async function* exposedRanges(disk: Disk, next: Disk): AsyncIterable<Range> {
  for await (const { offset, length, kind, depth } of disk.extents(0, disk.size)) {
    if (depth === 0 && kind !== 'hole') continue;
    if (kind === 'data') yield [offset, offset + length];
    else
      for await (const other of next.extents(offset, length))
        if (other.kind === 'data') yield [other.offset, other.offset + other.length];
  }
}

async function keepDifferences(
  disk: WritableDisk,
  clusterSize: number,
  next: Disk,
  session: Session,
  { progress }: JobOptions,
): Promise<void> {
  await inParallel(byChunk(exposedRanges(disk, next)), DEPTH, session.signal, async (ranges) => {
    const start = alignDown(ranges[0]![0], clusterSize);
    const end = Math.min(disk.size, alignUp(ranges.at(-1)![1], clusterSize));
    await withBoth(disk, next, start, end - start, async (now, then) => {
      const differing: Range[] = [];
      for (const [from, to] of ranges.flatMap((range) => [...pieces(range, clusterSize)])) {
        if (now.compare(then, from - start, to - start, from - start, to - start) === 0) continue;
        const [first, last] = [alignDown(from, clusterSize), differing.at(-1)];
        if (last && last[1] >= first) last[1] = first + clusterSize;
        else differing.push([first, first + clusterSize]);
      }
      for (const [from, to] of differing)
        await writeSparse(disk, now.subarray(from - start, to - start), from, clusterSize);
    });
    progress?.(end, disk.size);
  });
}

async function setRecord({ log }: Session, image: LocalQcow2, record: BaseRecord | undefined): Promise<void> {
  if (await storeRecord(image.updateHeader, record)) return;
  log.warn(
    {},
    `${image.label} has clusters too small to keep a fingerprint, so a change of its base will go unnoticed`,
  );
}

/** For an image that comes to stand alone. A header with no room for it leaves the geometry to the partition table. */
async function keepGeometry(image: LocalQcow2, layer: OpenLayer): Promise<void> {
  const { size } = layer.disk;
  const geometry = storedGeometry(geometryToKeep(size, chainOf(layer)), size);
  if (!geometry) return;
  await image
    .updateHeader((header) => withState(header, { geometry }))
    .catch((error: unknown) => {
      if (!(error instanceof HeaderFullError)) throw error;
    });
}

/** Where either disk may hold data. It can be walked more than once. */
function dataOfEither(a: Disk, b: Disk): AsyncIterable<Range> {
  const size = Math.max(a.size, b.size);
  return {
    async *[Symbol.asyncIterator]() {
      for await (const both of sideBySide(padded(a, size), padded(b, size), size))
        if (both.a.kind === 'data' || both.b.kind === 'data') yield [both.start, both.end];
    },
  };
}

async function changeRecord(
  session: Session,
  image: LocalQcow2,
  backing: Partial<Backing> | undefined,
  options: RebaseOptions,
): Promise<void> {
  if (!backing) {
    if (recordIn((await image.headers()).header) && !options.acceptBase)
      throw refusal('with no base, it would show zeros wherever it holds no data', image, backing, options);
    return setRecord(session, image, undefined);
  }
  const { record, likeness } = await relinked(session, image, backing, options);
  const typed = 1 + (options.parent?.length ?? 0);
  await setRecord(session, image, backing.name ? await chosenByUser(image.path, record, typed) : record);
  if (likeness === 'same') await noteDiskUntouched(image);
}

/** With no `backing`, the image comes to stand alone. With `unsafe`, one that has no name keeps the present name. */
export function rebase(
  name: string,
  backing: Partial<Backing> | undefined,
  options: RebaseOptions = {},
): Promise<void> {
  return withSession(options, async (session) => {
    const image = await openLocalQcow2(session, name, options);
    const { location } = image.target;
    try {
      if (backing?.name && (await samePlace(parseName(backing.name, location).location, location))) {
        throw new VdmountError('ELOOP', 'an image cannot be its own base');
      }
      if (options.unsafe) return await changeRecord(session, image, backing, options);
      const layer = await openQcow2Layer(session, image.target, image.file, {
        writeback: true,
        rebasing: true,
      });
      const { disk, parent } = layer;
      await checkChain(session, layer);
      checkOverlayOn(parent);
      // What is copied from the old base would pass for sound.
      if (!options.salvage)
        await whileChecking(session, await sourcesOf(session, [layer], {}), async () => {});
      // --parent speaks of the old chain.
      const next = backing?.name
        ? await openBacking(
            session,
            image.path,
            { ...backing, name: backing.name },
            { ...options, parent: undefined },
          )
        : undefined;
      const record = next && readRecord(next);
      if (next) await checkNotBelow(location, next.layer);
      const { header } = disk.store;
      // Throws if the name is too long, before anything has been copied.
      withRecord(header, record);
      const below = padded(next ? next.layer.disk : zeros(0), disk.size);
      image.file.expectCopy();
      await keepDifferences(disk, 1 << header.clusterBits, below, session, options);
      await disk.close();
      if (header.snapshotCount > 0) {
        const [before, after] = [parent?.disk ?? zeros(0), next?.layer.disk ?? zeros(0)];
        const change = { label: image.label, before, after, ranges: dataOfEither(before, after) };
        await image.edit((draft) => keepSnapshots(draft, change));
      }
      await setRecord(session, image, record);
      if (!next) await keepGeometry(image, layer);
      await noteDiskUntouched(image);
    } catch (error) {
      throw explain(error, { image: image.label });
    }
  });
}
