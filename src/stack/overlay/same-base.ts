// Whether the image that the user names beside an existing overlay is the base that it was made on.
import { existsSync } from 'node:fs';
import type { ParentRequest } from '../../formats/format.js';
import { formatNamed } from '../../formats/table.js';
import { parseName } from '../../sources/json-name.js';
import { describe, fileNameOf, spell, type Location } from '../../sources/location.js';
import {
  backingFormatOf,
  checkBase,
  isRememberedBase,
  mustNotChange,
  otherBase,
  OWN_FORMAT_PREFIX,
  samePlace,
  STACK_FORMAT,
  storedHash,
  storedInputs,
} from './base.js';
import type { OpenLayer } from '../chain.js';
import type { InputStack } from '../open/inputs.js';
import type { Session } from '../session.js';

export interface Given {
  /** The overlay's. */
  path: string;
  base: OpenLayer;
  /** How the base was put together, if it was named by inputs. */
  stack?: InputStack;
}

/** `moved`: the record is out of date. `changed`: a plain local base has other content, as after a commit. */
export type Verdict = 'same' | 'moved' | 'changed';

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

function checkFormat({ base, stack }: Given, { format, state }: ParentRequest): void {
  const recorded = format?.replace(OWN_FORMAT_PREFIX, '');
  if (recorded === STACK_FORMAT || base.format === STACK_FORMAT) {
    if (recorded === base.format && shapeOf(storedInputs(state)) === shapeOf(stack!)) return;
    throw otherBase('it was made on other inputs, or with other --morph, --offset or --sizelimit');
  }
  if (
    !recorded ||
    format === backingFormatOf(base) ||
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

/** Throws if it is another base. */
export async function compareWithRecordedBase(
  session: Session,
  given: Given,
  request: ParentRequest,
): Promise<Verdict> {
  if (session.options.acceptBase) return 'moved';
  checkFormat(given, request);
  const { path, base, stack } = given;
  const [name = ''] = request.names;
  const filesOf = ({ inputs }: InputStack): string[] => inputs.flatMap(({ files }) => files);
  const stacked = base.format === STACK_FORMAT;
  const before = (stacked ? filesOf(storedInputs(request.state)) : [name]).map(
    (file) => parseName(file, { kind: 'file', path }).location,
  );
  const now = stacked ? filesOf(stack!).map((file) => parseName(file).location) : [base.location];
  const moves: [Location, Location | undefined][] = [];
  for (const [index, from] of before.entries()) {
    const to = now[index];
    if (!to || !(await samePlace(from, to))) moves.push([from, to]);
  }

  if (moves.length === 0 && before.length === now.length) {
    if (!mustNotChange(base))
      return (await isRememberedBase(base, request.state, name)) === false ? 'changed' : 'same';
    await checkBase(session, base, request.state, name);
    // A presigned URL may have been renewed.
    return before.some((from, index) => from.kind === 'http' && spell(from) !== spell(now[index]!))
      ? 'moved'
      : 'same';
  }
  const [from = before[0]!, to = now[0]!] = moves[0] ?? [];
  const plausible = storedHash(base) || moves.every(([from, to]) => to && couldHaveMoved(from, to));
  if (!plausible || !(await isRememberedBase(base, request.state, name))) {
    throw otherBase(`it was made on ${describe(from)}, not on ${describe(to)}`);
  }
  session.log.warn(
    { event: 'base-moved', image: base.label },
    `taking ${describe(to)} for the overlay's base, which was ${describe(from)}`,
  );
  return 'moved';
}
