// Whether the image that the user names beside an existing overlay is the base that it was made on.
import { existsSync } from 'node:fs';
import { printable } from '../../base/text.js';
import type { ParentRequest } from '../../formats/format.js';
import { formatNamed } from '../../formats/table.js';
import { parseName } from '../../sources/json-name.js';
import { describe, fileNameOf, spell, type Location } from '../../sources/location.js';
import { samePlace } from '../files/same-file.js';
import {
  compareBase,
  LOST_STACK,
  mustNotChange,
  otherBase,
  problemWith,
  warnOfCommit,
} from '../backing/check-base.js';
import { storedHash, type Likeness } from '../backing/fingerprint.js';
import {
  backingFormatOf,
  filesOf,
  formatToOpen,
  requestedRecord,
  STACK_FORMAT,
  type BaseRecord,
} from '../backing/record.js';
import type { OpenLayer } from '../chain.js';
import type { InputStack } from '../inputs.js';
import type { Session } from '../session.js';

export interface Given {
  /** The overlay's. */
  path: string;
  base: OpenLayer;
  /** How the base was put together, if it was named by inputs. */
  stack?: InputStack;
  /** Which of its disks was chosen. */
  disk?: string;
}

export interface Verdict {
  /** It is `different` only for a plain local base, which a commit may have changed. */
  likeness: Likeness;
  /** Whether a mount that takes writes should record the base anew. */
  outdated: boolean;
}

/** All that decides a stack's bytes, but for its files. */
function shapeOf({
  inputs,
  morph = 'combine',
  morphOptions = {},
  offset = 0,
  sizeLimit = 0,
}: InputStack): string {
  return JSON.stringify([inputs.length, morph, Object.entries(morphOptions).sort(), offset, sizeLimit]);
}

function checkFormat({ base, stack }: Given, record: BaseRecord): void {
  if (record.lostStack) throw otherBase(LOST_STACK);
  const recorded = formatToOpen(record);
  if (recorded === STACK_FORMAT || base.format === STACK_FORMAT) {
    if (recorded === base.format && shapeOf(record.stack!) === shapeOf(stack!)) return;
    throw otherBase('it was made on other inputs, or with other --morph, --offset or --sizelimit');
  }
  if (
    !recorded ||
    recorded === formatToOpen({ format: backingFormatOf(base) }) ||
    (formatNamed(recorded)?.name ?? recorded) === base.format
  )
    return;
  throw otherBase(
    `it was made on a ${recorded} image, and ${base.label} is read as ${base.format}: see --in`,
  );
}

/** Samples cannot tell a disk from a close relative, so a file that has moved must have kept its name, and be gone. */
function couldHaveMoved(from: Location, to: Location): boolean {
  return fileNameOf(from) === fileNameOf(to) && !(from.kind === 'file' && existsSync(from.path));
}

/** Throws if it is another base. `modified` is when the overlay last was. */
export async function compareWithRecordedBase(
  session: Session,
  given: Given,
  request: ParentRequest,
  modified: number,
): Promise<Verdict> {
  if (session.options.acceptBase) return { likeness: 'same', outdated: true };
  const record = requestedRecord(request);
  checkFormat(given, record);
  const { path, base, stack, disk } = given;
  const location = { kind: 'file', path } as const;
  const before = (record.stack ? filesOf(record.stack) : [record.name]).map(
    (file) => parseName(file, location).location,
  );
  const now = record.stack ? filesOf(stack!).map((file) => parseName(file).location) : [base.location];
  const moves: [Location, Location | undefined][] = [];
  for (const [index, from] of before.entries()) {
    const to = now[index];
    if (!to || !(await samePlace(from, to))) moves.push([from, to]);
  }
  const likeness = await compareBase(session, { location, record, modified }, base);
  if (disk !== record.disk && likeness !== 'same') {
    throw otherBase(
      `it was made ${record.disk ? `with --disk ${printable(record.disk)}` : 'without --disk'}`,
    );
  }

  if (moves.length === 0 && before.length === now.length) {
    if (record.committing) {
      warnOfCommit(session, location, base);
      return { likeness: 'same', outdated: false };
    }
    if (likeness === 'different' && mustNotChange(base)) throw otherBase(problemWith(base, likeness));
    // A presigned URL may have been renewed, and a fingerprint of the first release lacks the stamp.
    const renewed = before.some((from, index) => from.kind === 'http' && spell(from) !== spell(now[index]!));
    const incomplete = likeness === 'same' && !record.fingerprint?.stamp;
    return { likeness: likeness ?? 'same', outdated: renewed || incomplete };
  }
  const [from = before[0]!, to = now[0]!] = moves[0] ?? [];
  const plausible = storedHash(base) || moves.every(([from, to]) => to && couldHaveMoved(from, to));
  if (!plausible || !likeness || likeness === 'different') {
    throw otherBase(`it was made on ${describe(from)}, not on ${describe(to)}`);
  }
  const doubt = likeness === 'unsure' ? '; it was copied or modified, and only samples were compared' : '';
  session.log.warn(
    { event: 'base-moved', image: base.label },
    `taking ${describe(to)} for the overlay's base, which was ${describe(from)}${doubt}`,
  );
  return { likeness: 'same', outdated: true };
}
