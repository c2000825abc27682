// What an image remembers, for each bitmap, of the backup that was made when the bitmap was last cleared.
import { createHash } from 'node:crypto';
import type { BackupMark } from '../../format.js';
import type { Header } from './header.js';
import { stateOf, withState } from './state.js';

/** A bitmap's name may be too long for the header. */
function keyOf(bitmap: string): string {
  return createHash('sha256').update(bitmap).digest('base64url').slice(0, 8);
}

export function backupMarkOf(header: Header, bitmap: string): BackupMark | undefined {
  return stateOf(header).backedUp?.[keyOf(bitmap)] ?? undefined;
}

/** Without `mark`, the image forgets the backup: the bitmap no longer holds all changes since then. */
export function withBackupMark(header: Header, bitmap: string, mark?: BackupMark): Header {
  if (!mark && !backupMarkOf(header, bitmap)) return header;
  return withState(header, { backedUp: { ...stateOf(header).backedUp, [keyOf(bitmap)]: mark } });
}
