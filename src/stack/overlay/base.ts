// How an overlay records its base, and how it knows the base again.
import { createHash } from 'node:crypto';
import { dirname, relative } from 'node:path';
import type { Disk } from '../../disk/disk.js';
import { damaged, VdmountError } from '../../disk/error.js';
import { joinAll } from '../../disk/io.js';
import { alignDown, KiB, SECTOR } from '../../disk/units.js';
import type { OverlayState } from '../../formats/format.js';
import { parseName } from '../../sources/json-name.js';
import { spell, type Location } from '../../sources/location.js';
import { unsigned } from '../../sources/remote/identity.js';
import { chainOf, type OpenLayer } from '../chain.js';
import { driverOf } from '../open/format-names.js';
import type { InputStack } from '../open/inputs.js';
import { sameFile } from '../files/same-file.js';
import type { Session } from '../session.js';

/**
 * Starts the backing format of a base that QEMU cannot read, or would misread. QEMU knows no such
 * driver, so it refuses the overlay rather than showing other bytes.
 */
export const OWN_FORMAT_PREFIX = 'vdmount-';
/** The format of a base that is combined from several inputs. */
export const STACK_FORMAT = 'stack';

// Stored fingerprints depend on these figures.
const HEAD = 256 * KiB;
const SAMPLE = 16 * KiB;
const SAMPLES = 32;

function digest(...parts: (string | Buffer)[]): string {
  return parts
    .reduce((hash, part) => hash.update(part), createHash('sha256'))
    .digest('base64url')
    .slice(0, 22);
}

function sampledRanges({ size }: Disk): [offset: number, length: number][] {
  if (size <= HEAD + 2 * SAMPLES * SAMPLE) return size > 0 ? [[0, size]] : [];
  const step = alignDown((size - HEAD) / SAMPLES, SAMPLE);
  const spread = Array.from({ length: SAMPLES - 1 }, (_, index) => HEAD + (index + 1) * step);
  return [[0, HEAD], ...[...spread, size - SAMPLE].map((offset): [number, number] => [offset, SAMPLE])];
}

/** The hash that was taken of all of the base at acquisition. A stack has one if each of its inputs does. */
export function storedHash({ format, evidence, ids }: OpenLayer): string | undefined {
  if (format === STACK_FORMAT) return ids?.hashes?.split(' ').every(Boolean) ? ids.hashes : undefined;
  return evidence?.hashes.md5 ?? evidence?.hashes.sha1 ?? evidence?.hashes.sha256;
}

/** Without a stored hash, a base is known by its size and samples, since reading it all is what we avoid. */
async function fingerprint(base: OpenLayer): Promise<string> {
  const { disk } = base;
  const stored = storedHash(base);
  if (stored) return digest(`${disk.size} ${stored}`);
  const samples = sampledRanges(disk).map(([offset, length]) => ({ offset, bytes: Buffer.alloc(length) }));
  await joinAll(samples.map(({ offset, bytes }) => disk.read(bytes, offset)));
  return digest(`${disk.size} `, ...samples.map(({ bytes }) => bytes));
}

function versionOf({ file: { version } }: OpenLayer): string | undefined {
  return version && digest(version);
}

/** A presigned URL is the same place whatever its signature. */
export async function samePlace(a: Location, b: Location): Promise<boolean> {
  if (a.kind === 'file' && b.kind === 'file') return sameFile(a.path, b.path);
  return a.kind === 'http' && b.kind === 'http' ? unsigned(a.url) === unsigned(b.url) : spell(a) === spell(b);
}

/** A plain local base may rightly change: `commit` writes into it. */
export function mustNotChange(base: OpenLayer): boolean {
  return base.location.kind !== 'file' || base.evidence !== undefined || base.format === STACK_FORMAT;
}

/** Relative where the base is in or below the overlay's folder, so that the two can move together. */
function nameFrom(overlayPath: string, location: Location): string {
  if (location.kind === 'http')
    return Object.assign(new URL(location.url), { username: '', password: '' }).href;
  if (location.kind !== 'file') return spell(location);
  const path = relative(dirname(overlayPath), location.path);
  if (path.startsWith('../')) return location.path;
  return /^[^/]*:/.test(path) ? `./${path}` : path;
}

/** The name of the base's format as an overlay records it. */
export function backingFormatOf(base: OpenLayer): string {
  const qemu = driverOf(base.format);
  return qemu && !chainOf(base).some((layer) => layer.qemuIncompatible)
    ? qemu
    : OWN_FORMAT_PREFIX + base.format;
}

export interface BaseRecord {
  backing: { name: string; format: string };
  state: Pick<OverlayState, 'base' | 'inputs' | 'size'>;
}

/** What an overlay at `overlayPath` stores of `base`. `name` is the backing name, if the user chose it. */
export async function recordBase(
  overlayPath: string,
  base: OpenLayer,
  { stack, name = nameFrom(overlayPath, base.location) }: { stack?: InputStack; name?: string } = {},
): Promise<BaseRecord> {
  const { size } = base.disk;
  const rename = (file: string): string => nameFrom(overlayPath, parseName(file).location);
  const inputs = stack?.inputs.map((input) => ({ ...input, files: input.files.map(rename) }));
  return {
    backing: { name, format: backingFormatOf(base) },
    state: {
      base: { for: digest(name), content: await fingerprint(base), version: versionOf(base) },
      inputs: base.format === STACK_FORMAT ? { ...stack, inputs } : undefined,
      size: size % SECTOR === 0 ? undefined : size,
    },
  };
}

/** The fingerprint that an overlay holds, unless another tool has since given it another base. */
function rememberedBase(state: OverlayState | undefined, backingName: string): OverlayState['base'] {
  return state?.base?.for === digest(backingName) ? state.base : undefined;
}

/** Whether `base` has the content that the overlay remembers. Undefined if it remembers none. */
export async function isRememberedBase(
  base: OpenLayer,
  state: OverlayState | undefined,
  backingName: string,
): Promise<boolean | undefined> {
  const remembered = rememberedBase(state, backingName);
  return remembered && remembered.content === (await fingerprint(base));
}

export function otherBase(problem: string): VdmountError {
  return new VdmountError('ESTALE', `${problem}. If that is the right base all the same, pass --accept-base`);
}

export function changedBase({ label }: OpenLayer): string {
  return `its base ${label} has other content than when the overlay was made`;
}

/** Throws if the base is not what the overlay was made on, or warns if it is one that may rightly change. */
export async function checkBase(
  session: Session,
  base: OpenLayer,
  state: OverlayState | undefined,
  backingName: string,
): Promise<void> {
  const remembered = rememberedBase(state, backingName);
  if (!remembered || session.options.acceptBase) return;
  if (!(await isRememberedBase(base, state, backingName))) {
    if (mustNotChange(base)) throw otherBase(changedBase(base));
    const advice = 'that is expected after a commit, and a writable mount with --accept-base records it';
    return session.log.warn({ event: 'base-replaced', image: base.label }, `${changedBase(base)}; ${advice}`);
  }
  const version = versionOf(base);
  if (version && remembered.version && version !== remembered.version) {
    const message = `${base.label} was replaced on its server since the overlay was made; the parts compared are the same`;
    session.log.warn({ event: 'base-replaced', image: base.label }, message);
  }
}

/** The inputs that an overlay stores, checked like anything else that comes from an image. */
export function storedInputs(state: OverlayState | undefined): InputStack {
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
    [undefined, 'combine', 'raid0', 'unallocated'].includes(stack.morph) &&
    optional(stack.morphOptions, 'object') &&
    Object.values(stack.morphOptions ?? {}).every((value) => typeof value === 'string') &&
    [stack.offset, stack.sizeLimit].every(isSize);
  if (!sound) throw damaged('the record of its inputs is missing or damaged');
  return stack as InputStack;
}
