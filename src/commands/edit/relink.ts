// `rebase -u`: the record of a base under a new name. All else that the old record says is carried over,
// unless the base turns out to hold the same disk in another way, such as in another format.
import { explain, VdmountError } from '../../base/error.js';
import { parseName } from '../../sources/json-name.js';
import { fileNameOf, spell, type Location } from '../../sources/location.js';
import { chainOf, type OpenLayer } from '../../open/chain.js';
import { samePlace } from '../../open/files/same-file.js';
import { openerFor } from '../../open/layer.js';
import { LOST_STACK, otherBase } from '../../open/backing/check-base.js';
import { likenessOf, type Likeness } from '../../open/backing/fingerprint.js';
import { movedFiles } from '../../open/backing/moved-stack.js';
import {
  backingFormatOf,
  formatToOpen,
  nameFrom,
  OWN_FORMAT_PREFIX,
  refreshed,
  STACK_FORMAT,
  storedForm,
  withFiles,
  type BaseRecord,
} from '../../open/backing/record.js';
import { recordIn } from '../../open/backing/store-record.js';
import { withSession, type OpenOptions, type Session } from '../../open/session.js';
import { backingFormatNamed, type Backing } from '../backing.js';
import type { LocalQcow2 } from './local-qcow2.js';

/** The command works without the base, so it does not wait long for a server that is down. */
const RETRY_SECONDS = 2;

/** One way to read the new base, and how that compares with the old one. */
interface Reading {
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

/** Opens the base as the overlay will. What the user typed is trusted, and the rest is under the policy. */
async function openBase(
  session: Session,
  image: LocalQcow2,
  record: BaseRecord,
  typed: string[],
): Promise<OpenLayer> {
  const { backing, state } = storedForm({ ...record, fingerprint: undefined, committing: undefined });
  const opener = openerFor(session, { ...image.target, options: { parent: typed } }, image.file);
  const base = (await opener.parent({ names: [backing!.name], format: backing!.format, state })) as OpenLayer;
  for (const { location } of chainOf(base)) {
    if (await samePlace(location, image.target.location))
      throw new VdmountError('ELOOP', `${base.label} is built on it, so it cannot be its base`);
  }
  return base;
}

/** A format that was only guessed stays unrecorded, unless QEMU has to be kept from guessing another. */
function asGuessed(record: BaseRecord): BaseRecord {
  return record.format?.startsWith(OWN_FORMAT_PREFIX) ? record : { ...record, format: undefined };
}

async function read(
  session: Session,
  image: LocalQcow2,
  record: BaseRecord,
  typed: string[],
  old?: BaseRecord,
): Promise<Reading> {
  const base = await openBase(session, image, record, typed);
  const found = { ...(await refreshed(record, base)), format: backingFormatOf(base) };
  return {
    record: (record.format ?? old?.format) ? found : asGuessed(found),
    likeness: old?.fingerprint && (await likenessOf(base, old.fingerprint, image.file.stats.mtimeMs)),
  };
}

/** A name as --parent takes it, where a relative path counts from the working folder. */
function fromHere(name: string, overlay: Location): string {
  const { location, format } = parseName(name, overlay);
  return location.kind === 'file' && !format ? spell(location) : name;
}

function warnOfContent({ log, options }: Session, image: LocalQcow2, { likeness }: Reading): void {
  if (options.acceptBase || !likeness || likeness === 'same') return;
  const finding =
    likeness === 'different'
      ? 'has other content than the old one, so the overlay may now show another disk'
      : 'was copied or modified; the parts compared are the same, but others may differ';
  log.warn({}, `${image.label}: the new base ${finding}. It is recorded as it is now`);
}

/** The record for the base that `backing` names. Without a name, it is the present base, as that is now. */
export async function relinked(
  session: Session,
  image: LocalQcow2,
  backing: Partial<Backing>,
  options: OpenOptions,
): Promise<BaseRecord> {
  const old = recordIn((await image.headers()).header);
  const name = backing.name ?? old?.name;
  if (name === undefined) throw new VdmountError('EINVAL', 'it has no base; name one with -b');
  if (old?.lostStack && !options.acceptBase) throw otherBase(LOST_STACK);
  const overlay = image.target.location;
  const plain = { name, format: backing.format && backingFormatNamed(backing.format), disk: options.disk };
  const carried = old ? renamed(old, image, backing, options) : plain;
  const typed = backing.name
    ? [fromHere(name, overlay), ...((old?.stack && options.parent) || [])]
    : (options.parent ?? []);

  const attempt = (record: BaseRecord): Promise<Reading | VdmountError> =>
    withSession({ ...session.options, retryFor: options.retryFor ?? RETRY_SECONDS }, (reading) =>
      read(reading, image, record, typed, old),
    ).catch((error: unknown) => {
      session.signal.throwIfAborted();
      const failure = explain(error);
      if (failure.code === 'ELOOP') throw failure;
      return failure;
    });
  const matches = (reading: Reading | VdmountError): boolean =>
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
    warnOfContent(session, image, chosen);
    return chosen.record;
  }
  if (!backing.name && options.acceptBase) throw chosen;
  if (!old?.fingerprint) return carried;
  // The fingerprint stays, and is compared when the base can be opened.
  session.log.warn(
    {},
    `${image.label}: the new base could not be compared with the old one: ${chosen.reason}`,
  );
  return carried;
}
