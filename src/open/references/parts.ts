// The extents and data files that an image names.
import type { Disk } from '../../disk/disk.js';
import { fileNameOf } from '../../sources/location.js';
import { adviceToAllow, checkReference, refusal, type Reference } from '../policy.js';
import type { Session } from '../session.js';
import { couldBeDisk, NO_DISK } from './plausible.js';

/** `open` is told whether the user allowed the file by name. The session must own what it returns. */
export async function openNamedPart<D extends Disk>(
  session: Session,
  named: Omit<Reference, 'role'>,
  open: (allowed: boolean) => Promise<D>,
  isPlausible = couldBeDisk,
): Promise<D> {
  const reference = { ...named, role: 'part' } as const;
  const { allowed, real } = await checkReference(session, reference);
  const file = await open(allowed);
  if (allowed || (await isPlausible(file, fileNameOf(real)))) return file;
  throw refusal(reference, NO_DISK, adviceToAllow(real));
}
