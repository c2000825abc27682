// Whether an earlier backup, together with what the bitmap has noted, makes the disk.
//
// Each backup has a random token, which the image stores when it clears the bitmap. Where tokens cannot
// settle the matter, all that the bitmap has not noted is compared.
import { padded } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { VdmountError } from '../../base/error.js';
import { firstDifference, knownZero } from '../../disk/io.js';
import type { OpenLayer } from '../../open/chain.js';
import { sampledRanges } from '../../open/backing/fingerprint.js';
import { stampOfChain } from '../../open/backing/stamp.js';
import type { Session } from '../../open/session.js';
import type { BackupSource } from './source.js';
import { CHUNK, DEPTH, pieces, type Range } from '../copy.js';
import { inParallel } from '../job.js';

/** Holes are skipped in steps of this size before they are looked at more closely. */
const STRIDE = 512 * CHUNK;

function wrongPrevious(previous: OpenLayer, why: string): VdmountError {
  return new VdmountError(
    'ESTALE',
    `${previous.label} is not its last backup: ${why}. Name the last one with -b, or leave -b out to copy the whole disk`,
  );
}

/** The parts of `within` that the bitmap has not noted. */
async function* unchanged({ changed, disk }: BackupSource, within: Range[]): AsyncIterable<Range> {
  function* clipped(start: number, end: number): Iterable<Range> {
    for (const [from, to] of within)
      if (Math.max(start, from) < Math.min(end, to)) yield [Math.max(start, from), Math.min(end, to)];
  }
  let next = 0;
  for await (const [start, end] of changed) {
    yield* clipped(next, start);
    next = end;
  }
  yield* clipped(next, disk.size);
}

async function* withData(ranges: AsyncIterable<Range>, disks: Disk[]): AsyncIterable<Range> {
  const isEmpty = async ([start, end]: Range): Promise<boolean> =>
    (await Promise.all(disks.map((disk) => knownZero(disk, start, end - start)))).every(Boolean);
  for await (const range of ranges) {
    for (const stride of pieces(range, STRIDE)) {
      if (await isEmpty(stride)) continue;
      for (const chunk of pieces(stride, CHUNK)) if (!(await isEmpty(chunk))) yield chunk;
    }
  }
}

async function compareWithin(
  session: Session,
  source: BackupSource,
  previous: OpenLayer,
  within: Range[],
): Promise<void> {
  const { disk } = source;
  const old = padded(previous.disk, disk.size);
  await inParallel(
    withData(unchanged(source, within), [disk, old]),
    DEPTH,
    session.signal,
    async ([start, end]) => {
      const offset = await firstDifference(disk, old, start, end - start);
      if (offset !== undefined)
        throw wrongPrevious(
          previous,
          `the two differ at byte ${offset}, where the bitmap has noted no change`,
        );
    },
  );
}

/** Whether the tokens match, no other program has had the image, and the backups and the base are as they were. */
function isProven({ mark, baseStamp }: BackupSource, previous: OpenLayer): boolean {
  if (!mark?.token || mark.token !== previous.state?.backup?.token) return false;
  if (!mark.sealed || mark.base !== baseStamp) return false;
  // An upload changes every stamp, and comparing would fetch the whole chain for each backup.
  return previous.location.kind !== 'file' || mark.stamp === stampOfChain(previous);
}

/** Throws unless `previous` holds all of the disk but what the bitmap has noted. */
export async function checkPrevious(
  session: Session,
  source: BackupSource,
  previous: OpenLayer,
): Promise<void> {
  const { mark, disk, identity } = source;
  const backup = previous.state?.backup;
  // After a kill at the very end of a backup, the image still has the token of the one before.
  if (mark && backup && mark.token !== backup.token && mark.token !== backup.follows) {
    const why = backup.uuid === identity.uuid ? 'another has been made since' : 'it was made of another disk';
    throw wrongPrevious(previous, why);
  }
  // Samples are compared even so, since a file can change and keep its stamp.
  const within = isProven(source, previous) ? sampledRanges(disk) : [[0, disk.size] as const];
  await compareWithin(
    session,
    source,
    previous,
    within.map(([offset, length]) => [offset, offset + length]),
  );
}
