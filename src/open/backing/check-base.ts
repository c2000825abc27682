// What follows when a base is not, or may not be, what its overlay remembers: a refusal or a warning.
import { VdmountError } from '../../base/error.js';
import { pasteable } from '../../base/text.js';
import { parseName } from '../../sources/json-name.js';
import { describe, type Location } from '../../sources/location.js';
import type { OpenLayer } from '../chain.js';
import { samePlace } from '../files/same-file.js';
import type { Session } from '../session.js';
import { keepCachedBase } from './cached-base.js';
import { likenessOf, type Likeness } from './fingerprint.js';
import { filesOf, STACK_FORMAT, type BaseRecord } from './record.js';

/** An overlay whose base has just been opened. */
export interface Overlay {
  location: Location;
  record: BaseRecord;
  /** When it was last modified, in milliseconds, if it is a plain local file. */
  modified?: number;
}

export const LOST_STACK =
  'it was made with --offset, --sizelimit or several inputs, and another program has dropped those from its base';

/** A plain local base may rightly change: `commit` writes into it. */
export function mustNotChange(base: OpenLayer): boolean {
  return base.location.kind !== 'file' || base.evidence !== undefined || base.format === STACK_FORMAT;
}

export function otherBase(problem: string): VdmountError {
  return new VdmountError('ESTALE', `${problem}. If that is the right base all the same, pass --accept-base`);
}

/** What is wrong with the base, said of its overlay. */
export function problemWith(base: OpenLayer, likeness: Likeness): string {
  const subject = `its base ${base.label}${base.parent ? ', or an image below it,' : ''}`;
  if (likeness === 'different') return `${subject} has other content than when the overlay was made`;
  const event =
    base.location.kind === 'file' ? 'was modified or copied' : 'was replaced on its server, or copied there,';
  return `${subject} ${event} since the overlay was made; the parts compared are the same, but others may differ`;
}

/** The flags that name the base to `rebase -u`, if --parent has put it elsewhere than the record says. */
async function newPlaceFlags({ location, record }: Overlay, base: OpenLayer): Promise<string[]> {
  const recorded = record.stack ? filesOf(record.stack) : [record.name];
  // The segments of a set are several files and one image, which finds the rest from the first.
  const images = base.inputs?.length === recorded.length ? base.inputs : [base];
  for (const [index, image] of images.entries()) {
    if (await samePlace(parseName(recorded[index]!, location).location, image.location)) continue;
    return images.flatMap(({ label }, index) => [index === 0 ? '-b' : '--parent', label]);
  }
  return [];
}

/** Warns, and says how to have the overlay remember its base as that is now. `flags` go into that command. */
export function warnOfBase(
  { log }: Session,
  overlay: Omit<Overlay, 'record'>,
  base: OpenLayer,
  problem: string,
  flags: string[] = [],
): void {
  const label = describe(overlay.location);
  const command = ['vdmount', 'rebase', '-u', '--accept-base', ...flags, label].map(pasteable).join(' ');
  const advice = overlay.modified === undefined ? 'pass --accept-base' : `record that with: ${command}`;
  log.warn(
    { event: 'base-replaced', image: base.label },
    `${label}: ${problem}. If the base is right, ${advice}`,
  );
}

export function warnOfCommit({ log }: Session, overlay: Location, base: OpenLayer): void {
  const label = describe(overlay);
  log.warn(
    { event: 'base-replaced', image: base.label },
    `${label}: a commit was interrupted, and has left its base partly changed. Finish it with vdmount commit`,
  );
}

/** Nothing if the overlay remembers no content. */
export async function compareBase(
  session: Session,
  { record, modified }: Overlay,
  base: OpenLayer,
): Promise<Likeness | undefined> {
  const likeness = record.fingerprint && (await likenessOf(base, record.fingerprint, modified));
  if (likeness === 'same') await keepCachedBase(session, record);
  return likeness;
}

/**
 * Throws if the base is not what the overlay was made on, and warns if that is in doubt or the base is one
 * that may rightly change. `covered` says that an overlay further up checks this part of the chain too.
 */
export async function checkBase(
  session: Session,
  overlay: Overlay,
  base: OpenLayer,
  covered: boolean,
): Promise<void> {
  if (session.options.acceptBase || (covered && !mustNotChange(base))) return;
  if (overlay.record.lostStack) return warnOfBase(session, overlay, base, LOST_STACK);
  if (overlay.record.committing) return warnOfCommit(session, overlay.location, base);
  const likeness = (await compareBase(session, overlay, base)) ?? 'same';
  if (likeness === 'different' && mustNotChange(base)) throw otherBase(problemWith(base, likeness));
  if (likeness !== 'same' && !covered)
    warnOfBase(session, overlay, base, problemWith(base, likeness), await newPlaceFlags(overlay, base));
}
