// The disk that is backed up: what is read from it, and how its bitmap is cleared.
import type { Disk } from '../../disk/disk.js';
import { explain, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import type { BackupMark, DiskIdentity } from '../../formats/format.js';
import { setBitmaps, withRanges } from '../../formats/qcow2/edit/bitmaps.js';
import { Rewrite } from '../../formats/qcow2/edit/rewrite.js';
import {
  backupMarkOf,
  clearWithMarkIfRoom,
  withBackupMark,
} from '../../formats/qcow2/metadata/backup-marks.js';
import { dirtyRanges, findBitmap, isEnabled, readBitmaps } from '../../formats/qcow2/metadata/bitmaps.js';
import { readHeader } from '../../formats/qcow2/metadata/header.js';
import type { RunningMount } from '../../daemon/jobs/running-mount.js';
import type { ImageOptions } from '../../options/image.js';
import type { FileLocation } from '../../sources/location.js';
import type { OpenLayer } from '../../open/chain.js';
import { checkOverlayOn } from '../../open/encryption.js';
import { openQcow2Layer } from '../../open/writable.js';
import { stampOfChain } from '../../open/backing/stamp.js';
import { checkChain } from '../../open/overlay/check-chain.js';
import type { Session } from '../../open/session.js';
import { uuidOf } from '../../open/uuid.js';
import { allocatedDisk } from '../../open/allocation.js';
import type { Range } from '../copy.js';
import { openLocalQcow2, type LocalQcow2 } from '../edit/local-qcow2.js';

export interface BackupSource {
  label: string;
  path: string;
  layer: OpenLayer;
  disk: Disk;
  identity: DiskIdentity;
  /** What the bitmap has noted, in order and within the disk. It can be walked more than once. */
  changed: AsyncIterable<Range>;
  /** Of the backup that was made when the bitmap was last cleared, if the image knows. */
  mark?: BackupMark;
  /** The stamp of the image's base, whose changes no bitmap notes. */
  baseStamp?: string;
  /** Does all that may fail in clearing the bitmap, and changes nothing yet. */
  prepareClearing(): Promise<Clearing>;
}

export interface Clearing {
  /** Clears the bitmap and stores the mark, in one atomic step. */
  switchOver(mark: BackupMark): Promise<void>;
  /** Leaves or puts back the bitmap and the mark as they were. */
  abandon(): Promise<void>;
  /** Frees what `abandon` would need. It does not fail. */
  tidy(): Promise<void>;
}

async function prepareClearing(session: Session, image: LocalQcow2, name: string): Promise<Clearing> {
  const draft = await Rewrite.begin(image.file, await image.headers(), { signal: session.signal });
  try {
    const bitmaps = await readBitmaps(image.file, draft.header);
    const bitmap = findBitmap(bitmaps, name);
    await setBitmaps(draft, bitmaps.with(bitmaps.indexOf(bitmap), await withRanges(draft, bitmap)));
    await draft.prepare();
  } catch (error) {
    await draft.abandon().catch(() => {});
    throw error;
  }
  const cleared = draft.header;
  function switchOver(mark?: BackupMark): Promise<void> {
    draft.header = withBackupMark(cleared, name, mark);
    return draft.switchOver();
  }
  return {
    switchOver: (mark) => clearWithMarkIfRoom(mark, switchOver),
    abandon: () => draft.abandon(),
    tidy: () => draft.tidy(),
  };
}

/** What the bitmap `name` says of the qcow2 on top of a chain. */
async function readChanges(
  { file, disk }: OpenLayer,
  name: string,
): Promise<Pick<BackupSource, 'changed' | 'mark'>> {
  const { header } = await readHeader(file);
  const bitmap = findBitmap(await readBitmaps(file, header), name, header);
  if (!isEnabled(bitmap))
    throw new VdmountError(
      'EINVAL',
      `the bitmap ${printable(name)} is disabled, so it may have missed changes`,
    );
  return {
    changed: {
      async *[Symbol.asyncIterator](): AsyncIterator<Range> {
        for await (const [start, end] of dirtyRanges(file, header, bitmap))
          yield [start, Math.min(disk.size, end)];
      },
    },
    mark: backupMarkOf(header, name),
  };
}

/** Opens a qcow2 that nothing else uses, to back it up by the bitmap `name`. */
export async function openBackupSource(
  session: Session,
  imageName: string,
  name: string,
  options: ImageOptions,
): Promise<BackupSource> {
  const image = await openLocalQcow2(session, imageName, options);
  const { file, label, path } = image;
  try {
    const layer = await openQcow2Layer(session, image.target, file);
    checkOverlayOn(layer.parent);
    await checkChain(session, layer);
    session.sources.set(label, { size: file.size, path });
    const { parent, state } = layer;
    const disk = await allocatedDisk(layer);
    return {
      ...{ label, path, layer, disk },
      ...(await readChanges(layer, name)),
      identity: { uuid: uuidOf(layer), containers: state?.containers },
      baseStamp: parent && stampOfChain(parent),
      prepareClearing: () => prepareClearing(session, image, name),
    };
  } catch (error) {
    throw explain(error, { image: label });
  }
}

/** No interrupt cuts these calls off, or we could not know whether the bitmap is cleared. */
function liveClearing({ connection }: RunningMount, name: string): Clearing {
  if (connection.failure) throw connection.failure;
  let mayBeCleared = false;
  return {
    switchOver(mark) {
      mayBeCleared = !connection.failure;
      return connection.call('clearBitmap', { name, mark });
    },
    abandon: async () => (mayBeCleared ? connection.call('restoreBitmap', { name }) : undefined),
    tidy: async () => {},
  };
}

/** The mount must have taken its instant, with the bitmap `name`. */
export async function mountedBackupSource(mount: RunningMount, name: string): Promise<BackupSource> {
  const { label } = mount;
  try {
    const { layer, uuid, baseStamp } = await mount.open();
    checkOverlayOn(layer.parent);
    const { disk, location, state } = layer;
    return {
      ...{ label, path: (location as FileLocation).path, layer, disk, baseStamp },
      ...(await readChanges(layer, name)),
      identity: { uuid, containers: state?.containers },
      prepareClearing: async () => liveClearing(mount, name),
    };
  } catch (error) {
    throw explain(error, { image: label });
  }
}
