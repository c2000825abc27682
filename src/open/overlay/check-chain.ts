// No overlay is shown on another base than its own, unless the user has accepted that one.
import { realpathSync } from 'node:fs';
import { createHash } from 'node:crypto';
import { VdmountError } from '../../base/error.js';
import { pasteable } from '../../base/text.js';
import { mayBeWritten } from '../../sources/file/write-bit.js';
import { OPEN_SECTIONS } from '../../options/table.js';
import { spell } from '../../sources/location.js';
import { keepCachedBase } from '../backing/cached-base.js';
import { digestOfSamples } from '../backing/fingerprint.js';
import { readRecord } from '../backing/record.js';
import { imagesOf, stampOfContent } from '../backing/stamp.js';
import type { OpenLayer } from '../chain.js';
import { unsignedName } from '../files/same-file.js';
import type { Session } from '../session.js';
import { FINDING_DIGITS, isAccepted } from './accepted.js';
import { choiceOf, verdictOn, type Check, type Given, type Verdict } from './same-base.js';
import { problemWithSnapshot } from './snapshot-parent.js';

/** An overlay opens just the same without these. */
const NEEDLESS_OPTIONS = ['format', 'retryFor'];

interface Doubt extends Verdict {
  overlay: OpenLayer;
  /** Names this overlay on this base, as both are now. */
  finding: string;
}

async function findingOf(overlay: OpenLayer, given: Given | undefined): Promise<string> {
  const { location, inner, state, parent } = overlay;
  const base = parent!;
  const place = location.kind === 'file' ? realpathSync(location.path) : unsignedName(location);
  const seen = [base.format, stampOfContent(base), await digestOfSamples(base.disk)];
  const choice = choiceOf(base, given ?? readRecord(overlay) ?? {});
  const text = JSON.stringify([place, inner?.member, state?.base, choice, seen]);
  return createHash('sha256').update(text).digest('hex').slice(0, FINDING_DIGITS);
}

/** Walks down until an overlay's record answers for all below it. */
async function examine(session: Session, layer: OpenLayer, check: Check): Promise<Verdict | Doubt> {
  const { given, quick } = check;
  const problem = problemWithSnapshot(session, layer);
  let verdict: Verdict = problem ? { problem } : layer.parent ? await verdictOn(session, layer, check) : {};
  if (verdict.problem) {
    const finding = await findingOf(layer, given);
    if (!isAccepted(finding)) return { ...verdict, overlay: layer, finding };
    verdict = { proved: true, outdated: given !== undefined || !verdict.elsewhere };
  }
  const record = readRecord(layer);
  if (record && (verdict.proved || !verdict.outdated)) await keepCachedBase(session, record);
  if (verdict.proved) return verdict;
  for (const below of layer.inputs ?? (layer.parent ? [layer.parent] : [])) {
    const found = await examine(session, below, { quick });
    if (found.problem) return found;
    if (layer.inputs) verdict.outdated ||= found.outdated;
  }
  return verdict;
}

/** Whether a command with no options, typed in a shell, would open the chain of `top` just as the session has. */
function opensPlainly({ options }: Session, top: OpenLayer): boolean {
  const keys = Object.values(OPEN_SECTIONS).flatMap((table) => Object.keys(table));
  const hasValue = (key: string): boolean => {
    const value = (options as Record<string, unknown>)[key];
    return Array.isArray(value) ? value.length > 0 : value !== undefined && typeof value !== 'boolean';
  };
  if (keys.some((key) => !NEEDLESS_OPTIONS.includes(key) && hasValue(key))) return false;
  return imagesOf(top).every(({ location, label }) => {
    if (location.kind === 'file') return true;
    // A label lacks a URL's secrets, and a service has credentials and proxies of its own.
    return label === spell(location) && process.env.INVOCATION_ID === undefined;
  });
}

/** The record of the top image answers for its whole chain, so one command does for a doubt at any depth. */
function commandFor(session: Session, top: OpenLayer, doubt: Doubt, given?: Given): string {
  const namedOtherwise = doubt.elsewhere || (given !== undefined && doubt.overlay !== top);
  const inOverlay =
    top.format === 'qcow2' &&
    mayBeWritten(top.location, top.file) &&
    !namedOtherwise &&
    opensPlainly(session, top);
  const words = inOverlay ? [spell(top.location)] : ['--as-seen', doubt.finding, doubt.overlay.label];
  return ['vdmount', 'rebase', '-u', '--accept-base', ...words].map(pasteable).join(' ');
}

export function otherBase(problem: string, command: string, image?: string): VdmountError {
  return new VdmountError('ESTALE', `${problem}. If the base is right, accept it for good with: ${command}`, {
    image,
  });
}

/**
 * Throws unless each overlay of the chain lies on its own base.
 * Returns whether `top`, if it is written, should record its base anew.
 */
export async function checkChain(session: Session, top: OpenLayer, check: Check = {}): Promise<boolean> {
  if (session.options.acceptBase) return true;
  const found = await examine(session, top, check);
  if (!('finding' in found)) return found.outdated ?? false;
  throw otherBase(found.problem!, commandFor(session, top, found, check.given), found.overlay.label);
}
