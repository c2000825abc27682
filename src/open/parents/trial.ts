// Opens a parent under the policy: freely, on the user's consent, on trial, or not at all.
import { explain, failureOf, VdmountError } from '../../base/error.js';
import { describe, originOf, type Location } from '../../sources/location.js';
import { isAnonymous, noteStanding } from '../../sources/standing.js';
import { hasConsent } from '../backing/consent.js';
import type { OpenLayer } from '../chain.js';
import { enterFolder } from '../folders.js';
import { admit, adviceToAllow, NEEDS_CREDENTIALS, refusal, vouchFor, type Reference } from '../policy.js';
import { couldBeDisk, NO_DISK } from '../references/plausible.js';
import type { Session } from '../session.js';
import type { Trials } from '../target.js';

/** What a child has to show for its parent. */
export interface Credit {
  /** As the child stores it. */
  consent?: string;
  /** The command that would store it, if the child can. */
  consentCommand?: string;
  /** Absent if neither the child nor an image above it could prove anything. */
  trials?: Trials;
}

const ONLY_NAMED =
  'Only an image names it, so it was asked for without your credentials; a URL with a token goes in --parent';

/** A signature gives the server nothing that it could use elsewhere. A password does, so its server must be typed. */
function mayTryCredentials({ typedOrigins, options }: Session, to: Location): boolean {
  if (options.offline) return true;
  return to.kind === 's3' || (to.kind === 'http' && typedOrigins.has(originOf(to)));
}

function couldBeParent({ format, inner, disk, name }: OpenLayer): boolean | Promise<boolean> {
  return (inner?.format ?? format) !== 'raw' || couldBeDisk(disk, name);
}

/** `open` is given the file that the location stands for, and whether the user allowed that by name. */
export async function openUnderPolicy(
  session: Session,
  reference: Reference,
  { consent, consentCommand, trials }: Credit,
  open: (file: Location, allowed: boolean) => Promise<OpenLayer>,
): Promise<OpenLayer> {
  const { from, to } = reference;
  const named = await admit(session, reference);
  // The file that a folder stands for may be a link to anything.
  const file = await enterFolder(to);
  const { allowed, real, doubt } = file === to ? named : await admit(session, { ...reference, to: file });
  if (allowed) return open(file, true);
  if (from.kind === 'file' && (await hasConsent(consent, to))) {
    vouchFor(session, { from, to: file });
    return open(file, false);
  }
  const advice =
    adviceToAllow(real) + (consentCommand ? ` or record that for good with: ${consentCommand}` : '');
  async function onTrial(why: string, opened?: OpenLayer): Promise<OpenLayer> {
    if (!trials) throw refusal(reference, why, advice);
    const parent = opened ?? (await open(file, false));
    trials.set(parent, refusal(reference, why, advice));
    return parent;
  }
  if (doubt) return onTrial(doubt);

  let parent: OpenLayer;
  try {
    parent = await open(file, false);
  } catch (thrown) {
    const error = explain(thrown);
    const why = error.image === describe(file) && isAnonymous(session, file) ? failureOf(error) : undefined;
    // Some servers say that they lack what they only deny.
    if (trials && (why === 'denied' || why === 'absent') && mayTryCredentials(session, file)) {
      noteStanding(session, file, 'trial');
      return onTrial(NEEDS_CREDENTIALS);
    }
    if (why !== 'denied' || (file.kind === 'nbd' && !session.options.offline)) throw error;
    throw new VdmountError(error.code, `${error.reason}. ${ONLY_NAMED}. ${advice}`, error);
  }
  return (await couldBeParent(parent)) ? parent : onTrial(NO_DISK, parent);
}
