// For the commands that work on a qcow2's own structures, and do not read its disk.
import { hasCode, unsupported } from '../../base/error.js';
import { silentLog } from '../../base/report.js';
import { pasteable, printable } from '../../base/text.js';
import { openDisks } from '../../exports/index.js';
import { stateOf } from '../../formats/qcow2/metadata/state.js';
import { layoutIn } from '../../open/added-mbr.js';
import { writtenFiles } from '../../open/backing/stamp.js';
import { noteUnwritten } from '../../open/backing/unwritten.js';
import type { OpenLayer } from '../../open/chain.js';
import { withSession, type OpenOptions, type Session } from '../../open/session.js';
import type { LocalQcow2 } from './local-qcow2.js';

/** Nothing if its chain cannot be opened, since these commands work as well on such an image. */
function lookAt<T>(
  session: Session,
  name: string,
  options: OpenOptions,
  look: (top: OpenLayer) => Promise<T>,
): Promise<T | undefined> {
  // The caller may hold the image's lock.
  const quietly = { ...session.options, forceShare: true, retryFor: 0, askKey: undefined, log: silentLog };
  return withSession(quietly, async (reading) =>
    look((await openDisks(reading, { image: name, options: { ...options, format: 'qcow2' } })).top),
  ).catch((error: unknown) => {
    session.signal.throwIfAborted();
    if (hasCode(error, 'ESTALE')) throw error;
    return undefined;
  });
}

/** Throws if the overlay is known to lie on another base. */
export async function refuseOtherBase(session: Session, name: string, options: OpenOptions): Promise<void> {
  if (!session.options.acceptBase) await lookAt(session, name, options, async () => {});
}

/** Like `refuseOtherBase`, and throws too if the disk ends in the table of --add-mbr, which a new size would lose. */
export async function checkResizable(session: Session, name: string, options: OpenOptions): Promise<void> {
  if (!(await lookAt(session, name, options, layoutIn))) return;
  const command = `vdmount convert --add-mbr -O qcow2 ${pasteable(name)} disk.qcow2`;
  throw unsupported(
    `it holds a volume and the table of --add-mbr; join them with ${command}, and resize that`,
    {
      image: printable(name),
    },
  );
}

/** Call this last, if the disk reads as it did when the image was opened. */
export async function noteDiskUntouched({ file, headers }: LocalQcow2): Promise<void> {
  const store = await headers();
  const [opened] = writtenFiles({ format: 'qcow2', file, state: stateOf(store.header) });
  if (opened) await noteUnwritten(file, (change) => store.update(change), opened);
}
