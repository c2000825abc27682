// The internal snapshots of a qcow2, or of a mount that has one on top.
import { unsupported } from '../../base/error.js';
import { applySnapshot, createSnapshot, deleteSnapshot } from '../../formats/qcow2/edit/changes.js';
import { readHeader } from '../../formats/qcow2/metadata/header.js';
import { readSnapshots, type Snapshot } from '../../formats/qcow2/metadata/snapshots.js';
import type { RunningMount } from '../../daemon/jobs/running-mount.js';
import { namedTarget } from '../../open/target.js';
import { withSession, type OpenOptions, type Session } from '../../open/session.js';
import { openLocalQcow2, readQcow2 } from './local-qcow2.js';
import { noteDiskUntouched, refuseOtherBase } from './untouched-disk.js';
import { findMount } from '../mounts.js';

const EDITS = { create: createSnapshot, apply: applySnapshot, delete: deleteSnapshot };
export type SnapshotEdit = keyof typeof EDITS;

export function changeSnapshot(
  image: string,
  edit: SnapshotEdit,
  name: string,
  options: OpenOptions = {},
): Promise<void> {
  return withSession(options, async (session) => {
    const mount =
      edit !== 'apply' &&
      (await findMount(session, image, options, { command: `snapshot --${edit} ${name}` }));
    if (mount) return mount.call(`${edit}Snapshot`, { name });
    const opened = await openLocalQcow2(session, image, options);
    await refuseOtherBase(session, image, options);
    await opened.edit((draft) => EDITS[edit](draft, name));
    if (edit !== 'apply') await noteDiskUntouched(opened);
  });
}

/** `mount` is the mount that `image` names, if it does. */
export async function snapshotsIn(
  session: Session,
  image: string,
  mount?: RunningMount,
): Promise<Snapshot[]> {
  if (!mount) return (await readQcow2(session, namedTarget(session, image), readSnapshots)).snapshots;
  const { format, file } = (await mount.open()).layer;
  if (format !== 'qcow2')
    throw unsupported(`only a qcow2 holds snapshots, and its image has the format ${format}`, {
      image: mount.label,
    });
  return (await readSnapshots(file, (await readHeader(file)).header)).snapshots;
}

export function listSnapshots(image: string, options: OpenOptions = {}): Promise<Snapshot[]> {
  return withSession(options, async (session) =>
    snapshotsIn(session, image, await findMount(session, image, options)),
  );
}
