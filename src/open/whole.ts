// Whether an open disk is known to be whole. Whatever finds a reason against it calls `noteIncomplete`, which
// warns, and the session keeps the reason. A mount goes on; whoever vouches for the disk or copies it asks here.
import { damaged, misuse } from '../base/error.js';
import { readContents } from '../volumes/partitions/contents.js';
import { noteIncomplete } from '../wrappers/opener.js';
import { chainOf, type OpenLayer } from './chain.js';
import type { Session } from './session.js';

async function noteOwnTruncation({ log }: Session, layer: OpenLayer): Promise<string | undefined> {
  const { truncation } = await readContents(layer);
  if (truncation) noteIncomplete({ log, label: layer.label }, truncation, 'partitions');
  return truncation;
}

/** An overlay shows zeros past the end of its base, so a larger one hides that the base is cut. */
export async function noteHiddenCuts(session: Session, top: OpenLayer): Promise<void> {
  for (const { disk, parent } of chainOf(top))
    if (parent && parent.disk.size < disk.size) await noteOwnTruncation(session, parent);
}

/** Notes a disk or a base that is shorter than its own partition table or volume. Returns the words for the disk. */
export async function noteTruncation(session: Session, layer: OpenLayer): Promise<string | undefined> {
  await noteHiddenCuts(session, layer);
  return noteOwnTruncation(session, layer);
}

/** For a command that keeps a copy. The warnings before the refusal have said why. */
export function requireWhole({ incomplete }: Session, { label }: OpenLayer, salvage = false): void {
  if (incomplete.size === 0 || salvage) return;
  throw damaged('it is not known to be the whole disk; to take it as it is, add --salvage', { image: label });
}

/** Refuses to take the first of several disks for all of them. */
export function requireChosen({ label, unchosen }: OpenLayer): void {
  if (unchosen)
    throw misuse(
      `${label} holds ${unchosen.length} disks; say which with --disk, or mount it with --all-disks`,
    );
}
