// Whether the image below an overlay is the base that it was made on. `backing/fingerprint.ts` says what is proof.
import { printable } from '../../base/text.js';
import { formatNamed } from '../../formats/table.js';
import { parseName } from '../../sources/json-name.js';
import { describe, spell, type Location } from '../../sources/location.js';
import { digestOfSamples, isCurrent, likenessOf, type Likeness } from '../backing/fingerprint.js';
import {
  backingFormatOf,
  chosenDisk,
  filesOf,
  formatToOpen,
  readRecord,
  STACK_FORMAT,
  withSecrets,
  type BaseRecord,
} from '../backing/record.js';
import { imagesOf, shortDigest, showsWrites } from '../backing/stamp.js';
import type { OpenLayer } from '../chain.js';
import { samePlace } from '../files/same-file.js';
import type { InputStack } from '../inputs.js';
import type { Session } from '../session.js';

/** How the user has named a base beside its overlay. */
export interface Given {
  /** How the base was put together, if it was named by inputs. */
  stack?: InputStack;
  /** Which of its disks was chosen. */
  disk?: string;
  /** The view that the overlay is to be shown in. */
  view?: string;
}

export interface Check {
  /** Set if the user has named the base of the top image. */
  given?: Given;
  /** Leaves a doubt open sooner than compare two whole disks. */
  quick?: boolean;
}

export interface Verdict {
  /** Why the base cannot be taken, said of its overlay. */
  problem?: string;
  /** Set if the proof speaks for the whole chain below, so that the records further down need no look. */
  proved?: boolean;
  /** Set if whoever writes the overlay should record its base anew. */
  outdated?: boolean;
  /** Set if the base is not where, or not read as, the record says. */
  elsewhere?: boolean;
}

export const LOST_STACK =
  'it was made with --offset, --sizelimit or several inputs, and another program has dropped those from its base; ' +
  'name them again, and the overlay with --overlay';

/** What is wrong with the base, said of its overlay. */
function problemWith(base: OpenLayer, likeness: Likeness): string {
  const subject = `its base ${base.label}${base.parent ? ', or an image below it,' : ''}`;
  if (likeness === 'different') return `${subject} has other content than when the overlay was made`;
  const event =
    base.location.kind === 'file' ? 'was modified or copied' : 'was replaced on its server, or copied there,';
  return `${subject} ${event} since the overlay was made; the parts compared are the same, but others may differ`;
}

/** All that decides a stack's bytes, but for its files. */
function shapeOf({
  inputs,
  morph = 'combine',
  morphOptions = {},
  offset = 0,
  sizeLimit = 0,
  volume,
}: InputStack): string {
  const cuts = [morph, Object.entries(morphOptions).sort(), offset, sizeLimit];
  return JSON.stringify([inputs.length, ...cuts, ...(volume ? [volume.name] : [])]);
}

/** An xmount cache names no input. In place of that and of --disk, it keeps this digest of how its input is cut. */
export function choiceOf(base: OpenLayer, { stack, disk }: Given): string {
  return shortDigest(
    JSON.stringify([base.inputs && shapeOf(stack!), base.inner?.member ?? chosenDisk(base, disk)]),
  );
}

function formatProblem(base: OpenLayer, { stack }: Given, record: BaseRecord): string | undefined {
  const recorded = formatToOpen(record);
  if (recorded === STACK_FORMAT || base.format === STACK_FORMAT) {
    if (recorded === base.format && shapeOf(record.stack!) === shapeOf(stack!)) return undefined;
    if (record.stack?.volume) {
      const { name, others } = record.stack.volume;
      return `it was made with --volume ${printable(name)} and ${others || 'no'} --with`;
    }
    if (stack?.volume) return 'it was made without --volume';
    return 'it was made on other inputs, or with other --morph, --offset or --sizelimit';
  }
  if (
    !recorded ||
    recorded === formatToOpen({ format: backingFormatOf(base) }) ||
    (formatNamed(recorded)?.name ?? recorded) === base.format
  )
    return undefined;
  return `it was made on a ${recorded} image, and ${base.label} is read as ${base.format}: see --in`;
}

/** For each file of the base, where the record has it and where it is. */
function placesOf({ location, parent }: OpenLayer, record: BaseRecord): [from: Location, to: Location][] {
  const recorded = record.stack ? filesOf(record.stack) : [record.name];
  // The segments of a set are several files and one image, which finds the rest from the first.
  const images = parent!.inputs?.length === recorded.length ? parent!.inputs : [parent!];
  return images.map((image, index) => [parseName(recorded[index]!, location).location, image.location]);
}

async function firstMove(places: [Location, Location][]): Promise<[Location, Location] | undefined> {
  for (const place of places) if (!(await samePlace(...place))) return place;
  return undefined;
}

/** By which a published image knows whether its base is still the very object that it was published on. */
export function placeDigest(location: Location): string {
  return shortDigest(describe(location));
}

/**
 * An upload gives every file a new validator, and packing takes away its time. Where that befell an overlay
 * and its base together, or the user vouches for the server, samples are all that can be asked for.
 */
function samplesSuffice({ options }: Session, overlay: OpenLayer, record: BaseRecord): boolean {
  const base = overlay.parent!;
  if (overlay.inner?.member !== undefined && base.inner?.member !== undefined) return true;
  if (imagesOf(base).some(({ location }) => location.kind === 'file')) return false;
  if (options.assumeUnchanged) return true;
  const isInPlace =
    URL.canParse(record.name) || overlay.state?.published?.base === placeDigest(base.location);
  const wasSeenThere = record.fingerprint?.version !== undefined && isInPlace;
  return overlay.location.kind !== 'file' && !wasSeenThere;
}

/**
 * A hypervisor that has been shown the disk's UUID may have put a snapshot on it. That holds the guest's writes while
 * the overlay stays empty, and VirtualBox would lay it over any content with that UUID.
 */
function mayHaveChildren({ state }: OpenLayer, { view = 'raw' }: Given): boolean {
  return state?.uuid !== undefined && view !== 'raw' && view !== 'dmg';
}

/** An overlay that holds nothing fits any content. */
async function holdsNothing({ disk, file, parent }: OpenLayer): Promise<boolean> {
  const { readHeader } = await import('../../formats/qcow2/metadata/header.js');
  if (disk.size !== parent!.disk.size || (await readHeader(file)).header.snapshotCount > 0) return false;
  for await (const { depth, kind } of disk.extents(0, disk.size))
    if (depth === 0 && kind !== 'hole') return false;
  return true;
}

/** A commit writes only what its overlay hides, so the overlay's own disk must be as it was when that began. */
async function verdictOnCommit({ log }: Session, overlay: OpenLayer, committing: string): Promise<Verdict> {
  if (committing !== (await digestOfSamples(overlay.disk)))
    return { problem: 'a commit was interrupted, and the overlay or its base has changed since' };
  log.warn(
    { event: 'base-replaced', image: overlay.parent!.label },
    `${overlay.label}: a commit was interrupted, and has left its base partly changed until vdmount commit has run again`,
  );
  return { proved: true, outdated: true };
}

async function verdictOnCache(cache: OpenLayer, given: Given): Promise<Verdict> {
  const [base, record] = [cache.parent!, recordOfCache(cache)];
  if (!record.fingerprint) return { outdated: true };
  const timesCount = record.disk === choiceOf(base, given);
  const likeness = await likenessOf(base, record.fingerprint, { timesCount });
  if (likeness !== 'same') return { problem: problemWith(base, likeness) };
  return { proved: true, outdated: !timesCount || !isCurrent(base, record.fingerprint) };
}

function recordOfCache({ state }: OpenLayer): BaseRecord {
  return readRecord({ backing: { name: '' }, state })!;
}

/** `overlay` has a parent. */
export async function verdictOn(
  session: Session,
  overlay: OpenLayer,
  { given, quick }: Check,
): Promise<Verdict> {
  if (overlay.format === 'xmount-cache') return verdictOnCache(overlay, given ?? {});
  const [base, record] = [overlay.parent!, readRecord(overlay)];
  if (!record) return {};
  const { fingerprint } = record;
  if (record.lostStack) return { problem: LOST_STACK, elsewhere: given !== undefined };
  if (!fingerprint && !given) return { outdated: true };
  const wrongFormat = given && formatProblem(base, given, record);
  if (wrongFormat) return { problem: wrongFormat, elsewhere: true };

  const places = placesOf(overlay, await withSecrets(record));
  const move = await firstMove(places);
  const otherDisk = given !== undefined && chosenDisk(base, given.disk) !== record.disk;
  const elsewhere = move !== undefined || otherDisk;
  if (record.committing && !otherDisk)
    return { ...(await verdictOnCommit(session, overlay, record.committing)), elsewhere };
  if (!fingerprint && !elsewhere) return { outdated: true };

  const samplesCount = !otherDisk && samplesSuffice(session, overlay, record);
  // Two disks of one file have its time.
  const rules = { overlayModified: overlay.file.stats?.mtimeMs, samplesCount, timesCount: !otherDisk };
  // --parent records nothing, so a comparison would be repeated by every command. It is the last resort there.
  let likeness = fingerprint && !(given && elsewhere) ? await likenessOf(base, fingerprint, rules) : 'unsure';
  if (likeness === 'unsure' && elsewhere && !quick) {
    const { likenessOfSuccessor } = await import('./original.js');
    likeness = (await likenessOfSuccessor(session, overlay, record, base, rules)) ?? likeness;
  }

  if (likeness === 'same') {
    if (given && move) {
      const message = `taking ${describe(move[1])} for the overlay's base, which was ${describe(move[0])}`;
      session.log.info({ event: 'base-moved', image: base.label }, message);
    }
    // A presigned URL may have been renewed.
    const renewed = places.some(([from, to]) => from.kind === 'http' && spell(from) !== spell(to));
    // A cache may lack the server's ETag, and a stamp without it would not match once the server answers.
    const knowsLess = session.options.offline && !imagesOf(base).every(showsWrites);
    const current = fingerprint !== undefined && (samplesCount || knowsLess || isCurrent(base, fingerprint));
    const outdated = given ? elsewhere || renewed || !current : !elsewhere && !current;
    return { proved: !samplesCount && fingerprint?.stamp !== undefined, outdated, elsewhere };
  }
  if (otherDisk) {
    const problem = `it was made ${record.disk ? `with --disk ${printable(record.disk)}` : 'without --disk'}`;
    return { problem, elsewhere };
  }
  if (given && !move && !mayHaveChildren(overlay, given) && (await holdsNothing(overlay)))
    return { outdated: true };
  const moved = given && move ? `it was made on ${describe(move[0])}, not on ${describe(move[1])}` : '';
  const problems = [moved, fingerprint && problemWith(base, likeness)];
  return { problem: problems.filter(Boolean).join(', and '), elsewhere };
}
