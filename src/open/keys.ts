import { VdmountError } from '../base/error.js';
import { printable } from '../base/text.js';
import type { VolumeNode } from '../volumes/tree.js';
import type { Unlock } from '../wrappers/opener.js';
import type { Session } from './session.js';

export function unlockerFor(session: Session, label: string): Unlock {
  return async (attempt) => {
    const keys = new (await import('../sources/keyring.js')).Keys(session);
    const opened = await keys.open(label, attempt);
    await keys.tryUnused(attempt);
    return opened;
  };
}

/** For when all the images of a session are open. `nodes` are the volumes, if those were looked for. */
export async function requireKeysUsed(session: Session, nodes?: VolumeNode[]): Promise<void> {
  if (session.options.keyFile === undefined) return;
  const unused = await new (await import('../sources/keyring.js')).Keys(session).unused();
  if (unused.length === 0) return;
  const locked = nodes?.filter(({ volume }) => volume && !volume.disk && volume.obstacle.state === 'locked');
  const advice = !locked
    ? 'For a volume within the disk, add --volume with a name that vdmount info lists, or mount with --volumes'
    : locked.length > 0
      ? `Still locked: ${locked.map(({ name }) => name).join(', ')}`
      : 'No volume that was found is locked';
  throw new VdmountError(
    'EACCES',
    `the key file ${unused.map(printable).join(' and the key file ')} opened nothing. ${advice}`,
  );
}
