// For the commands that work on a qcow2's own structures, and do not read its disk.
import { hasCode } from '../../base/error.js';
import { silentLog } from '../../base/report.js';
import { openDisks } from '../../exports/index.js';
import { stateOf } from '../../formats/qcow2/metadata/state.js';
import { writtenFiles } from '../../open/backing/stamp.js';
import { noteUnwritten } from '../../open/backing/unwritten.js';
import { withSession, type OpenOptions, type Session } from '../../open/session.js';
import type { LocalQcow2 } from './local-qcow2.js';

/** Throws if the overlay is known to lie on another base. They work as well on one whose base cannot be opened. */
export async function refuseOtherBase(session: Session, name: string, options: OpenOptions): Promise<void> {
  if (session.options.acceptBase) return;
  // The caller may hold the image's lock.
  const quietly = { ...session.options, forceShare: true, retryFor: 0, askKey: undefined, log: silentLog };
  await withSession(quietly, (reading) =>
    openDisks(reading, { image: name, options: { ...options, format: 'qcow2' } }),
  ).catch((error: unknown) => {
    session.signal.throwIfAborted();
    if (hasCode(error, 'ESTALE')) throw error;
  });
}

/** Call this last, if the disk reads as it did when the image was opened. */
export async function noteDiskUntouched({ file, headers }: LocalQcow2): Promise<void> {
  const store = await headers();
  const [opened] = writtenFiles({ format: 'qcow2', file, state: stateOf(store.header) });
  if (opened) await noteUnwritten(file, (change) => store.update(change), opened);
}
