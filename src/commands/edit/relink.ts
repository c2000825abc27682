// `rebase -u`: the record of a base under a new name. All else that the old record says is carried over,
// unless the base turns out to hold the same disk in another way, such as in another format.
import { explain, hasCode, VdmountError } from '../../base/error.js';
import { pasteable } from '../../base/text.js';
import { parseName } from '../../sources/json-name.js';
import { describe, fileNameOf, spell, type Location } from '../../sources/location.js';
import { chainOf, type OpenLayer } from '../../open/chain.js';
import { samePlace } from '../../open/files/same-file.js';
import { checkChain, otherBase } from '../../open/overlay/check-chain.js';
import {
  likenessOfSuccessor,
  openRecorded,
  RETRY_SECONDS,
  type OverlayFile,
} from '../../open/overlay/original.js';
import { LOST_STACK } from '../../open/overlay/same-base.js';
import { likenessOf, type Likeness } from '../../open/backing/fingerprint.js';
import { movedFiles } from '../../open/backing/moved-stack.js';
import {
  backingFormatOf,
  formatToOpen,
  nameFrom,
  OWN_FORMAT_PREFIX,
  refreshed,
  STACK_FORMAT,
  withFiles,
  type BaseRecord,
} from '../../open/backing/record.js';
import { recordIn } from '../../open/backing/store-record.js';
import { withSession, type OpenOptions, type Session } from '../../open/session.js';
import { backingFormatNamed, type Backing } from '../backing.js';
import type { LocalQcow2 } from './local-qcow2.js';

/** One way to read the new base, and how that compares with the old one. */
export interface BaseReading {
  record: BaseRecord;
  likeness?: Likeness;
}

/** The old record under the new name. For a stack, the format is that of the inputs, and --parent names further files. */
function renamed(
  old: BaseRecord,
  image: LocalQcow2,
  { name, format }: Partial<Backing>,
  options: OpenOptions,
): BaseRecord {
  const record = { ...old, name: name ?? old.name, disk: options.disk ?? old.disk };
  const given = formatToOpen({ format });
  if (!old.stack) {
    const same = !given || backingFormatNamed(given) === backingFormatNamed(formatToOpen(old) ?? '');
    return same ? record : { ...record, format: backingFormatNamed(format!) };
  }
  const overlay = image.target.location;
  const named = name
    ? [parseName(name, overlay), ...(options.parent ?? []).map((file) => parseName(file))]
    : [];
  const places = movedFiles(
    old.stack,
    overlay,
    named.map(({ location }) => location),
  );
  const stack = withFiles(old.stack, (file, index) => {
    if (index === 0) return name ?? file;
    return places[index] ? nameFrom(image.path, places[index]) : file;
  });
  const inputs = stack.inputs.map((input) => ({
    ...input,
    format: given && given !== STACK_FORMAT ? given : input.format,
  }));
  return { ...record, stack: { ...stack, inputs } };
}

function overlayIn({ target: { location }, file }: LocalQcow2): OverlayFile {
  return { location, file };
}

/** Where the image's lock does not bar it, a new base may have the image among its own parents. */
export async function checkNotBelow(image: Location, base: OpenLayer): Promise<void> {
  for (const { location } of chainOf(base)) {
    if (await samePlace(location, image)) {
      throw new VdmountError('ELOOP', `${base.label} is built on it, so it cannot be its base`);
    }
  }
}

/** Opens the base as the overlay will. What the user typed is trusted, and the rest is under the policy. */
async function openBase(
  session: Session,
  image: LocalQcow2,
  record: BaseRecord,
  typed: string[],
): Promise<OpenLayer> {
  const base = await openRecorded(session, overlayIn(image), record, { parent: typed });
  await checkNotBelow(image.target.location, base);
  return base;
}

/** A format that was only guessed stays unrecorded, unless QEMU has to be kept from guessing another. */
function asGuessed(record: BaseRecord): BaseRecord {
  return record.format?.startsWith(OWN_FORMAT_PREFIX) ? record : { ...record, format: undefined };
}

/** Nothing if the old base has left no fingerprint, and cannot be opened either. */
async function likenessToOld(
  session: Session,
  image: LocalQcow2,
  old: BaseRecord,
  base: OpenLayer,
  record: BaseRecord,
): Promise<Likeness | undefined> {
  const rules = { overlayModified: image.file.stats.mtimeMs, timesCount: record.disk === old.disk };
  if (!session.options.acceptBase) return likenessOfSuccessor(session, overlayIn(image), old, base, rules);
  return old.fingerprint && likenessOf(base, old.fingerprint, rules);
}

async function read(
  session: Session,
  image: LocalQcow2,
  record: BaseRecord,
  typed: string[],
  old?: BaseRecord,
): Promise<BaseReading> {
  const base = await openBase(session, image, record, typed);
  const likeness = old && (await likenessToOld(session, image, old, base, record));
  // The new record will answer for the whole chain, which the old one may not have done.
  if (!old?.fingerprint?.stamp) await checkChain(session, base);
  const found = { ...(await refreshed(record, base)), format: backingFormatOf(base) };
  return {
    record: (record.format ?? old?.format) ? found : asGuessed(found),
    likeness,
  };
}

/** A name as --parent takes it, where a relative path counts from the working folder. */
function fromHere(name: string, overlay: Location): string {
  const { location, format } = parseName(name, overlay);
  return location.kind === 'file' && !format ? spell(location) : name;
}

const PROBLEMS = {
  different: 'the new base has other content than the old one, so the overlay would show another disk',
  unsure: 'the new base was modified or copied; the parts compared are the same, but others may differ',
};

/** Says how to do the same with --accept-base. `backing` is absent where the base is to be dropped. */
export function refusal(
  problem: string,
  { path }: LocalQcow2,
  backing: Partial<Backing> | undefined,
  { disk, parent = [], allowRef = [] }: OpenOptions,
): VdmountError {
  const { name, format } = backing ?? { name: '' };
  const hasSecret = (text: string): boolean => {
    const { location } = parseName(text);
    return location.kind !== 'file' && describe(location) !== spell(location);
  };
  if ([name, ...parent, ...allowRef].some((text) => text && hasSecret(text)))
    return new VdmountError('ESTALE', `${problem}. If the base is right, add --accept-base`);
  const placed = (text: string): string =>
    text.startsWith('json:') ? text : spell(parseName(text).location);
  const flags = [
    ...Object.entries({ '-b': name, '-F': format, '--disk': disk }).filter(
      ([, value]) => value !== undefined,
    ),
    ...parent.map((text) => ['--parent', placed(text)]),
    ...allowRef.map((text) => ['--allow-ref', placed(text)]),
  ].flat() as string[];
  return otherBase(
    problem,
    ['vdmount', 'rebase', '-u', '--accept-base', ...flags, path].map(pasteable).join(' '),
  );
}

/** The record for the base that `backing` names. Without a name, it is the present base, as that is now. */
export async function relinked(
  session: Session,
  image: LocalQcow2,
  backing: Partial<Backing>,
  options: OpenOptions,
): Promise<BaseReading> {
  const old = recordIn((await image.headers()).header);
  const name = backing.name ?? old?.name;
  if (name === undefined) throw new VdmountError('EINVAL', 'it has no base; name one with -b');
  if (old?.lostStack && !options.acceptBase) throw refusal(LOST_STACK, image, backing, options);
  const overlay = image.target.location;
  const plain = { name, format: backing.format && backingFormatNamed(backing.format), disk: options.disk };
  const carried = old ? renamed(old, image, backing, options) : plain;
  const typed = backing.name
    ? [fromHere(name, overlay), ...((old?.stack && options.parent) || [])]
    : (options.parent ?? []);

  const attempt = (record: BaseRecord): Promise<BaseReading | VdmountError> =>
    withSession({ ...session.options, retryFor: options.retryFor ?? RETRY_SECONDS }, (reading) =>
      read(reading, image, record, typed, old),
    ).catch((error: unknown) => {
      session.signal.throwIfAborted();
      const failure = explain(error);
      if (hasCode(failure, 'ELOOP', 'ESTALE')) throw failure;
      return failure;
    });
  const matches = (reading: BaseReading | VdmountError): boolean =>
    'record' in reading && reading.likeness !== undefined && reading.likeness !== 'different';

  let chosen = await attempt(carried);
  if (old && backing.name && !matches(chosen) && (old.stack || (old.format && !backing.format))) {
    // A file that has kept its name has kept its format: the first bytes of a raw disk are the guest's to choose.
    const [before, now] = [old.name, name].map((file) => fileNameOf(parseName(file, overlay).location));
    const afresh = await attempt(plain);
    if (matches(afresh)) chosen = afresh;
    else if ('record' in afresh && !old.stack && before !== now && afresh.record.format !== old.format)
      chosen = { ...afresh, record: asGuessed(afresh.record) };
  }
  if ('record' in chosen) {
    const { likeness = 'same' } = chosen;
    if (likeness !== 'same' && !options.acceptBase)
      throw refusal(PROBLEMS[likeness], image, backing, options);
    return chosen;
  }
  if (!backing.name && options.acceptBase) throw chosen;
  if (!old?.fingerprint) return { record: carried };
  // The fingerprint stays, and is compared when the base can be opened.
  session.log.warn(
    {},
    `${image.label}: the new base could not be compared with the old one: ${chosen.reason}`,
  );
  return { record: carried };
}
