// An overlay's record of its base: all that is needed to open the base and to know it again. It is spread
// over the qcow2 header and our extension of it. Only this module reads or writes those parts, always together.
import { dirname, relative } from 'node:path';
import { damaged } from '../../base/error.js';
import type { Image, OverlayState, ParentRequest } from '../../formats/format.js';
import { LIMITS } from '../../formats/qcow2/layout.js';
import { parseName } from '../../sources/json-name.js';
import { spell, type Location } from '../../sources/location.js';
import { chainOf, type OpenLayer } from '../chain.js';
import { driverOf } from '../format-names.js';
import type { InputStack } from '../inputs.js';
import { fingerprintOf, type Fingerprint } from './fingerprint.js';
import { digest } from './stamp.js';
import { samePlace } from '../files/same-file.js';
import { consentFor, wholeName } from './consent.js';
import { publicName } from './public-name.js';

/**
 * Starts the backing format of a base that QEMU cannot read, or would misread. QEMU knows no such
 * driver, so it refuses the overlay rather than showing other bytes.
 */
export const OWN_FORMAT_PREFIX = 'vdmount-';
/** The format of a base that is cut from its input, or combined from several. */
export const STACK_FORMAT = 'stack';
/** The version of the rules by which files are recognised. */
const RULES = '2';

export interface BaseRecord {
  /** A path, relative to the overlay or not, or a URL of any length. For a stack, that of its first file. */
  name: string;
  /** As the header has it: QEMU's driver, or the prefix and our own name for it. */
  format?: string;
  /** The inputs, morph, offset and size limit of a stack. */
  stack?: InputStack;
  /** Set if the overlay was made on a stack, and another tool has since given it a plain backing file. */
  lostStack?: boolean;
  /** Which disk, if the base holds several. */
  disk?: string;
  /** Set if the base is recognised by the rules in `recognise/first-rules.ts`. */
  firstRules?: boolean;
  fingerprint?: Fingerprint;
  /** While a commit changes the base: a digest of samples of the overlay's disk, which a commit leaves as it is. */
  committing?: string;
  /** That the user chose the base: see consent.ts. */
  consent?: string;
}

/** A record as a qcow2 holds it. */
export interface StoredRecord {
  backing: Image['backing'];
  state: Pick<OverlayState, 'base' | 'inputs'>;
}

/** The format to open the base with. */
export function formatToOpen({ format }: Pick<BaseRecord, 'format'>): string | undefined {
  return format?.replace(OWN_FORMAT_PREFIX, '') || undefined;
}

/** The record in an overlay, if it has a base. What we stored is void once another tool has changed the name. */
export function readRecord({ backing, state }: Pick<Image, 'backing' | 'state'>): BaseRecord | undefined {
  if (!backing) return undefined;
  const ours = state?.base?.for === digest(backing.name) ? state.base : undefined;
  const { name = backing.name, disk, content, version, stamp, copy, whole, committing, consent } = ours ?? {};
  const texts = [name, disk, content, version, stamp, copy, whole, committing, consent];
  if (texts.some((text) => text !== undefined && typeof text !== 'string'))
    throw damaged('the record of its base is damaged');
  const stacked = formatToOpen(backing) === STACK_FORMAT;
  return {
    ...{ name, format: backing.format, disk, committing, consent },
    stack: stacked ? storedInputs(state) : undefined,
    firstRules: ours?.rules === undefined && Boolean(content ?? backing.format),
    lostStack: !stacked && state?.inputs !== undefined,
    fingerprint: content === undefined ? undefined : { content, version, stamp, copy, whole },
  };
}

/** The record of the image that asks for its parent. Other formats than qcow2 have just a name and a format. */
export function requestedRecord({ names: [name = ''], format, state }: ParentRequest): BaseRecord {
  return readRecord({ backing: { name, format }, state })!;
}

/** The keys of `state` are all present, so that they replace those of an earlier record. */
export function storedForm(record: BaseRecord | undefined): StoredRecord {
  if (!record) return { backing: undefined, state: { base: undefined, inputs: undefined } };
  const { name, format, stack, disk, fingerprint, committing, consent } = record;
  // A URL may be longer than a backing name can be. The header then gets it without its query.
  const tooLong = /^https?:/i.test(name) && Buffer.byteLength(name) > LIMITS.backingName;
  const backing = {
    name: tooLong ? new URL(name).href.split('?')[0]!.slice(0, LIMITS.backingName) : name,
    format: tooLong || disk !== undefined ? OWN_FORMAT_PREFIX + (formatToOpen(record) ?? '') : format,
  };
  const ours = { ...fingerprint, disk, committing, consent, name: tooLong ? name : undefined };
  const needed = Object.values(ours).some((value) => value !== undefined);
  const rules = record.firstRules ? undefined : RULES;
  return {
    backing,
    state: { base: needed ? { for: digest(backing.name), ...ours, rules } : undefined, inputs: stack },
  };
}

/** A relative path that no reader takes for a protocol's name. */
export const asRelativeName = (path: string): string => (/^[^/]*:/.test(path) ? `./${path}` : path);

/** Relative where the base is in or below the overlay's folder, so that the two can move together. */
export function nameFrom(overlayPath: string, location: Location): string {
  if (location.kind !== 'file') return spell(location);
  const path = relative(dirname(overlayPath), location.path);
  return path.startsWith('../') ? location.path : asRelativeName(path);
}

/** The name of the base's format as an overlay records it. */
export function backingFormatOf(base: OpenLayer): string {
  const qemu = driverOf(base.format);
  return qemu && !chainOf(base).some((layer) => layer.qemuIncompatible)
    ? qemu
    : OWN_FORMAT_PREFIX + base.format;
}

/** The files of all inputs, in order. */
export function filesOf({ inputs }: InputStack): string[] {
  return inputs.flatMap(({ files }) => files);
}

/** The stack with other names for its files. `index` counts as in `filesOf`. */
export function withFiles(stack: InputStack, rename: (file: string, index: number) => string): InputStack {
  let index = 0;
  const inputs = stack.inputs.map((input) => ({
    ...input,
    files: input.files.map((file) => rename(file, index++)),
  }));
  return { ...stack, inputs };
}

/** The value of --disk, where that made a choice. */
export function chosenDisk(base: OpenLayer, disk: string | undefined): string | undefined {
  return base.inner?.member || base.inputs || base.severalDisks ? disk : undefined;
}

const hasFirstRules = (base: OpenLayer): boolean | undefined => (base.inputs?.[0] ?? base).firstRules;

const namesIn = ({ name, stack }: BaseRecord): string[] => (stack ? filesOf(stack) : [name]);

/** The record with the user's consent to its first `typed` files, and with no secret in their names. */
export async function chosenByUser(
  overlayPath: string,
  record: BaseRecord,
  typed = Infinity,
): Promise<BaseRecord> {
  const name = publicName(record.name);
  // A server may give another file for less of a query, which QEMU would not notice.
  const isWhole =
    name === record.name ||
    (!name.startsWith('json:') &&
      (await samePlace(parseName(name).location, parseName(record.name).location)));
  return {
    ...record,
    name,
    format: isWhole ? record.format : OWN_FORMAT_PREFIX + (formatToOpen(record) ?? ''),
    stack:
      record.stack && withFiles(record.stack, (file, index) => (index < typed ? publicName(file) : file)),
    consent: await consentFor(overlayPath, namesIn(record).slice(0, typed), record.stack && record.consent),
  };
}

/** The record with the names that open its base. It must not be stored. */
export async function withSecrets(record: BaseRecord): Promise<BaseRecord> {
  if (!record.consent) return record;
  const names: string[] = [];
  for (const name of namesIn(record)) names.push(await wholeName(record.consent, name, names.length));
  return record.stack
    ? { ...record, stack: withFiles(record.stack, (_, index) => names[index]!) }
    : { ...record, name: names[0]! };
}

/**
 * A new record of `base`, for an overlay at `overlayPath`. `name` is the backing name, if the user chose it.
 * `stack` and `disk` are what the base was opened with.
 */
export async function recordOf(
  overlayPath: string,
  base: OpenLayer,
  { name = nameFrom(overlayPath, base.location), stack, disk }: Partial<BaseRecord> = {},
): Promise<BaseRecord> {
  const rename = (file: string): string => nameFrom(overlayPath, parseName(file).location);
  return chosenByUser(overlayPath, {
    name,
    format: backingFormatOf(base),
    stack: base.format === STACK_FORMAT ? withFiles(stack!, rename) : undefined,
    disk: chosenDisk(base, disk),
    firstRules: hasFirstRules(base),
    fingerprint: await fingerprintOf(base),
  });
}

/** The record with the content that `base` has now. */
export async function refreshed(record: BaseRecord, base: OpenLayer): Promise<BaseRecord> {
  return {
    ...record,
    fingerprint: await fingerprintOf(base),
    firstRules: hasFirstRules(base),
    committing: undefined,
    lostStack: false,
  };
}

/** The inputs that an overlay stores, checked like anything else that comes from an image. */
function storedInputs(state: OverlayState | undefined): InputStack {
  const stack = (state?.inputs ?? {}) as Partial<InputStack>;
  const optional = (value: unknown, type: string): boolean =>
    value === undefined || (value !== null && typeof value === type);
  const isSize = (value: unknown): boolean =>
    value === undefined || (Number.isSafeInteger(value) && Number(value) >= 0);
  const sound =
    Array.isArray(stack.inputs) &&
    stack.inputs.length > 0 &&
    stack.inputs.every((input) => {
      const files: unknown = input?.files;
      return (
        Array.isArray(files) &&
        files.length > 0 &&
        files.every((file) => typeof file === 'string') &&
        optional(input.format, 'string')
      );
    }) &&
    [undefined, 'combine', 'raid0', 'unallocated', 'byteswap'].includes(stack.morph) &&
    optional(stack.morphOptions, 'object') &&
    Object.values(stack.morphOptions ?? {}).every((value) => typeof value === 'string') &&
    [stack.offset, stack.sizeLimit].every(isSize) &&
    (stack.volume === undefined ||
      (typeof stack.volume?.name === 'string' &&
        isSize(stack.volume.others) &&
        stack.volume.others < stack.inputs.length));
  if (!sound) throw damaged('the record of its inputs is missing or damaged');
  return stack as InputStack;
}
