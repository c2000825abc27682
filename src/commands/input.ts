// The disk that `convert`, `compare` and `measure` read: an image or a running mount, or one of its snapshots.
import { misuse, VdmountError } from '../base/error.js';
import { printable } from '../base/text.js';
import { readBitmaps, type Bitmap } from '../formats/qcow2/metadata/bitmaps.js';
import { readHeader, type Header } from '../formats/qcow2/metadata/header.js';
import { findSnapshot, type Snapshot } from '../formats/qcow2/metadata/snapshots.js';
import type { ImageOptions } from '../options/image.js';
import type { OpenLayer } from '../open/chain.js';
import { openDisks } from '../exports/index.js';
import type { Session } from '../open/session.js';
import { showingOf } from '../open/shown.js';
import type { WritableLayer } from '../open/writable.js';
import { WritableFile } from '../sources/file/writable-file.js';
import { findMount, takeInstant, type Purpose } from './mounts.js';
import { snapshotsIn } from './edit/snapshot.js';

/** As qemu-img's -l has it: `either` is an id, or else a name. */
export type SnapshotChoice = Partial<Record<'id' | 'name' | 'either', string>>;

/** A word by which opening the image finds the chosen snapshot. Opening tries names before ids. */
function snapshotKey(snapshots: Snapshot[], { id, name, either }: SnapshotChoice): string {
  const chosen =
    either === undefined
      ? snapshots.find((other) => (id ?? other.id) === other.id && (name ?? other.name) === other.name)
      : (snapshots.find((other) => other.id === either) ?? findSnapshot(snapshots, either));
  const key = chosen && [chosen.name, chosen.id].find((word) => findSnapshot(snapshots, word) === chosen);
  if (key !== undefined) return key;
  const wanted = printable(either ?? [id, name].filter(Boolean).join(' named '));
  throw new VdmountError(
    'EINVAL',
    `there is no snapshot ${wanted}${chosen ? ' that can be told from the others' : ''}`,
  );
}

type InputOptions = ImageOptions & { load?: SnapshotChoice; bitmaps?: boolean; geometry?: string };

/** The chain as it is stored. A mount is shown as it is at this instant, and with `bitmaps` so are those. */
export async function openStored(
  session: Session,
  name: string,
  { load, bitmaps, ...options }: InputOptions,
  purpose: Purpose,
): Promise<OpenLayer> {
  const mount = await findMount(session, name, options, purpose);
  const snapshot = load ? snapshotKey(await snapshotsIn(session, name, mount), load) : options.snapshot;
  if (!mount) return (await openDisks(session, { image: name, options: { ...options, snapshot } })).top;
  await takeInstant([mount], {
    snapshot,
    bitmaps: bitmaps ? 'all' : undefined,
    profile: purpose.command === 'publish',
  });
  return (await mount.open()).layer;
}

/**
 * The disk as a guest is shown it. But bitmaps describe the one that is stored, and so a copy of them is of that, as is
 * a backup's copy that `restores` the overlay.
 */
export async function openInput(
  session: Session,
  name: string,
  options: InputOptions & { restores?: boolean },
  purpose: Purpose,
): Promise<OpenLayer> {
  const { addMbr, bitmaps, geometry, restores } = options;
  if (addMbr && bitmaps) throw misuse('bitmaps do not describe the disk that --add-mbr makes');
  const top = await openStored(session, name, options, purpose);
  if (bitmaps || (restores && top.state?.backup && !addMbr)) return top;
  return (await showingOf(session, addMbr && !top.addMbr ? { ...top, addMbr: { geometry } } : top)).layer;
}

/** An image that a command copies into. The command flushes it. */
export async function openInPlace(
  session: Session,
  image: string,
  options: ImageOptions,
): Promise<WritableLayer> {
  const { top, recordBase } = await openDisks(session, {
    image,
    options: { ...options, writable: true, writeback: true },
  });
  await recordBase();
  if (top.file instanceof WritableFile) top.file.expectCopy();
  return top as WritableLayer;
}

/** Nothing if the image is of a kind that cannot hold bitmaps. */
export async function bitmapsOf({
  format,
  file,
}: OpenLayer): Promise<{ header: Header; bitmaps: Bitmap[] } | undefined> {
  if (format !== 'qcow2') return undefined;
  const { header } = await readHeader(file);
  return header.version === 2 ? undefined : { header, bitmaps: await readBitmaps(file, header) };
}
