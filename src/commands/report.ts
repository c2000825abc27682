// What makes the result of `verify` or `convert` fit for a report.
import type { LogFields } from '../base/report.js';
import { version } from '../base/version.js';
import type { OpenLayer } from '../open/chain.js';
import type { Session } from '../open/session.js';
import { layersUnder } from './checksums/offers.js';

export interface Stamp {
  /** In ISO 8601, and UTC. */
  started: string;
  finished: string;
  /** Of vdmount. */
  version: string;
}

export interface Provenance extends Stamp {
  /** What the evidence records about itself, by the names that `info` shows. */
  caseData: Record<string, string>;
  /** Every file that was read. A server's have a `version` in place of `modified`. */
  files: { location: string; size: number; modified?: string; version?: string }[];
}

/** That of the topmost evidence in or under an image. */
export function caseDataOf(top: OpenLayer): Record<string, string> {
  return Object.fromEntries(layersUnder(top).find(({ evidence }) => evidence)?.facts ?? []);
}

const MOST_CAUSES = 100;

/** If a warning tells of damage, adds its cause to `causes`. Returns whether it does. */
export function noteCause(causes: Set<string>, { event, reason }: LogFields, message: string): boolean {
  const isDamage = event === 'substitution' || event === 'damage';
  if (isDamage && causes.size < MOST_CAUSES) causes.add((reason ?? message) as string);
  return isDamage;
}

export function stampSince(started: Date): Stamp {
  return { started: started.toISOString(), finished: new Date().toISOString(), version: version() };
}

export function provenanceOf(session: Session, layers: OpenLayer[], started: Date): Provenance {
  const known = new Map(layers.flatMap(layersUnder).flatMap(({ files = [] }) => [...files]));
  const files = [...session.sources].map(([location, { size }]) => {
    const { modified, version } = known.get(location) ?? {};
    return {
      location,
      size,
      modified: modified === undefined ? undefined : new Date(modified).toISOString(),
      version,
    };
  });
  return { ...stampSince(started), caseData: caseDataOf(layers[0]!), files };
}
