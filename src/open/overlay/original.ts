// Settles whether another image holds the same disk as an overlay's base, by comparing the two while both exist.
import { existsSync } from 'node:fs';
import type { Disk } from '../../disk/disk.js';
import { knownZero, pause, withBoth } from '../../disk/io.js';
import type { Progress } from '../../base/report.js';
import { GiB, MiB } from '../../base/units.js';
import { parseName } from '../../sources/json-name.js';
import { likenessOf, sampledRanges, type Likeness, type ProofRules } from '../backing/fingerprint.js';
import { storedForm, type BaseRecord } from '../backing/record.js';
import { isSameChain } from '../backing/stamp.js';
import type { OpenLayer } from '../chain.js';
import { sameFile } from '../files/same-file.js';
import { openerFor } from '../layer.js';
import { withSession, type Session } from '../session.js';
import type { ChainOptions } from '../target.js';

/** The original may well be gone, so a server that is down is not waited for. */
export const RETRY_SECONDS = 2;
const STEP = 2 * MiB;
const NOTICEABLE = GiB;

export type OverlayFile = Pick<OpenLayer, 'location' | 'file'>;

/** Opens the base that `record` names, as `overlay` would, and does not check it. */
export async function openRecorded(
  session: Session,
  { location, file }: OverlayFile,
  record: BaseRecord,
  options: ChainOptions = {},
): Promise<OpenLayer> {
  const { backing, state } = storedForm(record);
  const opener = openerFor(session, { location, trusted: true, children: [], options }, file);
  return (await opener.parent({ names: [backing!.name], format: backing!.format, state })) as OpenLayer;
}

async function sameWithin(a: Disk, b: Disk, offset: number, length: number): Promise<boolean> {
  if ((await knownZero(a, offset, length)) && (await knownZero(b, offset, length))) return true;
  return withBoth(a, b, offset, length, (ofA, ofB) => ofA.equals(ofB));
}

/** Samples come first. `progress` is told of the pass over everything, from before its first step. */
export async function sameBytes(
  signal: AbortSignal,
  a: Disk,
  b: Disk,
  progress?: Progress,
): Promise<boolean> {
  const { size } = a;
  if (size !== b.size) return false;
  for (const range of sampledRanges(a)) if (!(await sameWithin(a, b, ...range))) return false;
  for (let offset = 0; offset < size; offset += STEP) {
    progress?.(offset, size);
    await pause(signal);
    if (!(await sameWithin(a, b, offset, Math.min(STEP, size - offset)))) return false;
  }
  return true;
}

/** Nothing if the original is gone, or is itself in doubt. */
function likenessToOriginal(
  session: Session,
  overlay: OverlayFile,
  record: BaseRecord,
  other: OpenLayer,
): Promise<Likeness | undefined> {
  const { retryFor = RETRY_SECONDS, isMount } = session.options;
  return withSession({ ...session.options, retryFor }, async (reading) => {
    const original = await openRecorded(reading, overlay, record).catch(() =>
      session.signal.throwIfAborted(),
    );
    if (!original) return undefined;
    const overlayModified = overlay.file.stats?.mtimeMs;
    if (
      record.fingerprint &&
      (await likenessOf(original, record.fingerprint, { overlayModified })) !== 'same'
    )
      return undefined;
    if (await isSameChain(original, other)) return 'same';
    // A mount does not start by downloading its disk.
    if (isMount && (session.hasRemoteSource || reading.hasRemoteSource)) return undefined;
    const warnIfLong: Progress = (done, size) => {
      const message = `comparing all of ${other.label} with ${original.label}; if they are the same, --accept-base saves that`;
      if (done === 0 && size > NOTICEABLE) reading.log.warn({}, message);
    };
    return (await sameBytes(reading.signal, original.disk, other.disk, warnIfLong)) ? 'same' : 'different';
  });
}

/** Whether the recorded base is still there, as another file than `other`. */
async function hasTwin({ location }: OverlayFile, { name }: BaseRecord, other: OpenLayer): Promise<boolean> {
  const recorded = parseName(name, location).location;
  if (recorded.kind !== 'file' || other.location.kind !== 'file') return false;
  return existsSync(recorded.path) && !(await sameFile(recorded.path, other.location.path));
}

/**
 * For an image that is to be recorded in place of the overlay's base. Relatives that were made together can have
 * one size and time, so a stamp counts only where the data cannot decide. Nothing if there is nothing to go by.
 */
export async function likenessOfSuccessor(
  session: Session,
  overlay: OverlayFile,
  record: BaseRecord,
  other: OpenLayer,
  rules: ProofRules,
): Promise<Likeness | undefined> {
  const byRecord = async (more?: ProofRules): Promise<Likeness | undefined> =>
    record.fingerprint && likenessOf(other, record.fingerprint, { ...rules, ...more });
  const twin = await hasTwin(overlay, record, other);
  const likeness = await byRecord(twin ? { timesCount: false } : {});
  if (likeness === 'same' || likeness === 'different') return likeness;
  return (await likenessToOriginal(session, overlay, record, other)) ?? (twin ? byRecord() : likeness);
}
