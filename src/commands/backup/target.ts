// The file that a backup makes. It gets its name only when it is complete and durable.
import { randomBytes } from 'node:crypto';
import { lstat, rm } from 'node:fs/promises';
import { resolve } from 'node:path';
import { explain, VdmountError } from '../../base/error.js';
import type { Progress } from '../../base/report.js';
import { printable } from '../../base/text.js';
import type { BackupMark } from '../../formats/format.js';
import { createQcow2 } from '../../formats/qcow2/create/empty.js';
import { exactSize, storedGeometry } from '../../formats/qcow2/metadata/state.js';
import { chainOf } from '../../open/chain.js';
import { geometryToKeep } from '../../open/geometry.js';
import { newFile } from '../../open/files/new-file.js';
import { openDisks } from '../../exports/index.js';
import { openQcow2Layer, qcow2At } from '../../open/writable.js';
import { shortDigest, stampOfChain } from '../../open/backing/stamp.js';
import { withSession, type Session } from '../../open/session.js';
import { openBacking, type Backing } from '../backing.js';
import { checkTargetName } from '../convert/target-name.js';
import { checkPrevious } from './chain.js';
import type { BackupSource } from './source.js';
import { copyRanges, type Range } from '../copy.js';

export interface BackupTarget {
  copy(progress?: Progress): Promise<void>;
  /** Gives the file its name. Returns what the image is to remember of it. */
  publish(): Promise<BackupMark>;
  /** Removes the file again, if it was published. */
  withdraw(): Promise<void>;
}

/** The stamp of a finished backup and its chain. Without one, the next backup compares instead. */
function stampAt({ options }: Session, path: string): Promise<string | undefined> {
  // We still hold its lock.
  return withSession({ ...options, forceShare: true, acceptBase: true }, async (reading) =>
    stampOfChain((await openDisks(reading, { image: path, options: { format: 'qcow2' } })).top),
  ).catch(() => undefined);
}

/** `backing` is the previous backup. Without it, the whole disk is copied. */
export async function planTarget(
  session: Session,
  source: BackupSource,
  name: string,
  backing?: Backing,
): Promise<BackupTarget> {
  const path = resolve(name);
  checkTargetName(name, 'qcow2');
  if (await lstat(path).catch(() => undefined)) {
    throw new VdmountError('EEXIST', 'the file exists, and a backup never replaces one', {
      image: printable(path),
    });
  }
  try {
    const previous = backing && (await openBacking(session, path, backing));
    if (previous) await checkPrevious(session, source, previous.layer);
    const { size } = source.disk;
    const token = randomBytes(9).toString('base64url');
    const backup = {
      ...source.identity,
      token,
      follows: source.mark?.token,
      place: shortDigest(source.path),
    };
    const { file, publish } = await newFile(session, path);
    // A later backup has that of the one before it.
    const geometry = previous ? undefined : storedGeometry(geometryToKeep(size, chainOf(source.layer)), size);
    const state = { ...previous?.state, size: exactSize(size), geometry, backup };
    await createQcow2(file, { size, backing: previous?.backing, state });
    const { disk } = await openQcow2Layer(session, qcow2At(path), file, {
      writeback: true,
      parent: async () => previous!.layer,
    });
    file.expectCopy();
    let published = false;
    return {
      async copy(progress) {
        const ranges = previous ? source.changed : [[0, size] satisfies Range];
        await copyRanges(source.disk, disk, ranges, { signal: session.signal, progress });
        await disk.close();
        await file.flush();
      },
      async publish() {
        await publish();
        published = true;
        return { token, stamp: await stampAt(session, path), base: source.baseStamp, sealed: true };
      },
      withdraw: async () => (published ? rm(path, { force: true }) : undefined),
    };
  } catch (error) {
    throw explain(error, { image: source.label });
  }
}
