// One pass that fills a writer, checks the sources, and gathers what evidence stores about itself.
import type { Progress } from '../../base/report.js';
import type { Disk } from '../../disk/disk.js';
import type { OpenLayer } from '../../open/chain.js';
import type { Session } from '../../open/session.js';
import { DIGESTS, type Digest } from '../checksums/digests.js';
import { caseDataOf } from '../report.js';
import { copyInto, type CopyPlan } from './feed.js';
import { unreadIn, type Losses } from './losses.js';
import { whileChecking, type CheckedCopy, type Source, type WantedDigests } from './source.js';
import type { TargetWriter } from './target.js';

export interface CopyRequest extends Pick<CopyPlan, 'base' | 'sparseSize'> {
  sources: Source[];
  /** What is copied: the sources end to end, or a `part` of them, and any zeros that follow. */
  disk: Disk;
  part?: { start: number };
  losses: Losses;
  digests?: Digest[];
  progress?: Progress;
}

/** An overlay on evidence belongs to the same case, but is not the disk that was acquired then. */
export function caseDataFor(layer: OpenLayer): Record<string, string> {
  const caseData = caseDataOf(layer);
  if (!layer.evidence) delete caseData.Acquired;
  return caseData;
}

/** Those that the user wants, and `more`. */
export function digestsFor(
  { disk, digests = [], progress }: CopyRequest,
  more: string[] = [],
): WantedDigests | undefined {
  const algorithms = DIGESTS.filter((name) => digests.includes(name) || more.includes(name));
  return algorithms.length > 0 ? { disk, algorithms, progress } : undefined;
}

/** It finishes the writer too. */
export async function fillWriter(
  session: Session,
  writer: TargetWriter,
  copy: CopyRequest,
): Promise<CheckedCopy> {
  const { sources, disk, part, losses, base, sparseSize } = copy;
  const wanted = digestsFor(copy, writer.digests);
  const plan = {
    source: disk,
    base,
    sparseSize,
    signal: session.signal,
    progress: wanted ? undefined : copy.progress,
  };
  // A checksum covers more than a part, and to read the rest could take far longer than the copy.
  const checked = await whileChecking(
    session,
    part ? [] : sources,
    (witness) => copyInto(writer, { ...plan, witness }),
    wanted,
  );
  const lost = await losses.rangesIn(sources);
  const acquisitionErrors = unreadIn(lost, part?.start ?? 0, disk.size);
  if (writer.digests && lost.badRangesBelow.length > 0)
    session.log.warn(
      {},
      'some of what could not be read lies in a file under the disk, so the copy does not list its sectors',
    );
  await writer.finish({ hashes: checked.hashes, acquisitionErrors });
  return checked;
}
