// VirtualBox's snapshots record their parent's modification UUID, and VirtualBox never compares it. Deleting a
// snapshot leaves the one above it with a stale UUID over the right parent, so a mismatch alone proves nothing.
// But a merge writes to both files, so a parent that is much newer than its child was used without it.
import type { OpenLayer } from '../chain.js';
import type { Session } from '../session.js';

/** A merge may close the parent after the child. */
const MERGE_SLACK_MS = 60_000;

/** NaN where a file has no time, as on a server or in an archive. */
function lastWriteTo({ files, inner }: OpenLayer): number {
  const times = [...(files?.values() ?? [])].map(({ modified }) => modified ?? NaN);
  return times.length === 0 || inner?.member !== undefined ? NaN : times.reduce((a, b) => Math.max(a, b));
}

/** Why `snapshot` must not be shown on its parent, if there is a reason. */
export function problemWithSnapshot({ log }: Session, snapshot: OpenLayer): string | undefined {
  const { parent, parentModificationUuid: recorded, label } = snapshot;
  const actual = parent?.ids?.modificationUuid;
  if (!parent || !recorded || !actual || recorded === actual) return undefined;
  if (lastWriteTo(parent) - lastWriteTo(snapshot) > MERGE_SLACK_MS)
    return `its parent ${parent.label} has been written to since this snapshot was last used`;
  log.warn(
    { image: label },
    `${parent.label} has been written to since ${label} was made from it; unless a snapshot was merged into it, the disk may be inconsistent`,
  );
  return undefined;
}
