// The base as the archive has it: where it is, what the published image calls it, and the proof that it is the
// overlay's own.
import { dirname, posix } from 'node:path';
import { unescape } from 'node:querystring';
import { explain, failureOf, unsupported, VdmountError } from '../../base/error.js';
import { openDisks } from '../../exports/index.js';
import { fingerprintOf, likenessOf } from '../../open/backing/fingerprint.js';
import { publicName } from '../../open/backing/public-name.js';
import {
  asRelativeName,
  backingFormatOf,
  chosenByUser,
  chosenDisk,
  formatToOpen,
  readRecord,
  refreshed,
  STACK_FORMAT,
  type BaseRecord,
} from '../../open/backing/record.js';
import { isSameChain, showsWrites } from '../../open/backing/stamp.js';
import { chainOf, type OpenLayer } from '../../open/chain.js';
import { checkOverlayOn } from '../../open/encryption.js';
import { sameBytes } from '../../open/overlay/original.js';
import { judge } from '../../open/policy.js';
import { resolved } from '../../open/references/places.js';
import { withSession, type Session } from '../../open/session.js';
import { parseName } from '../../sources/json-name.js';
import { describe, fileNameOf, originOf, resolvePath, spell, type Location } from '../../sources/location.js';
import type { Backing } from '../backing.js';
import type { Stage } from './stage.js';

export interface ArchivedBase {
  layer: OpenLayer;
  /** The place in the overlay's chain of the image that it equals. */
  depth: number;
  record: BaseRecord;
}

interface BaseCandidate {
  location: Location;
  format?: string;
  /** Of the images in the overlay's chain that it may equal. */
  depths: number[];
}

/** QEMU joins a relative name to a URL as it is, and we escape it. */
const NEEDS_ESCAPE = /[\s%?#]/;

function onOneServer(a: Location, b: Location): boolean {
  if (a.kind === 'file' || b.kind === 'file') return a.kind === b.kind;
  return a.kind !== 'qemu' && b.kind !== 'qemu' && originOf(a) === originOf(b);
}

async function pathOf(location: Location): Promise<string> {
  if (location.kind === 's3') return `/${location.key}`;
  if (location.kind !== 'file') return unescape(new URL(spell(location)).pathname);
  return posix.join(await resolved(dirname(location.path)), posix.basename(location.path));
}

/** What the image at `target` calls `base`. */
async function nameOf(base: Location, target: Location): Promise<string> {
  const whole = publicName(spell(base));
  if (!onOneServer(base, target)) return whole;
  const path = posix.relative(dirname(await pathOf(target)), await pathOf(base));
  const name = asRelativeName(path);
  if (base.kind === 'file') return name;
  const leadsThere = publicName(spell(resolvePath(name, target))) === whole;
  return leadsThere && !(base.kind === 'http' && NEEDS_ESCAPE.test(name)) ? name : whole;
}

/** From the top of the chain down: each image where it is, if the target may name that, and beside the target. */
async function* candidatesFor(
  session: Session,
  chain: OpenLayer[],
  target: Location,
): AsyncIterable<BaseCandidate> {
  for (const [depth, layer] of chain.entries()) {
    if (depth === 0 || layer.format === STACK_FORMAT) continue;
    const own = layer.location;
    const beside = resolvePath(fileNameOf(own), target);
    const mayName = await judge({ from: target, to: own, role: 'parent' }, session.options).then(
      () => true,
      () => false,
    );
    // It is opened as others will open it, who have no token.
    const named = mayName && parseName(await nameOf(own, target), target).location;
    const inPlace = named ? [target.kind === 'file' ? own : named] : [];
    // A folder's own copy serves others better than one that may lie in the user's home.
    const places = target.kind === 'file' ? [beside, ...inPlace] : [...inPlace, beside];
    const format = formatToOpen({ format: backingFormatOf(layer) });
    for (const location of new Map(places.map((place) => [spell(place), place])).values())
      if (spell(location) !== spell(target)) yield { location, format, depths: [depth] };
  }
}

async function isSameDisk(
  session: Session,
  own: OpenLayer,
  other: OpenLayer,
  stage: Stage,
): Promise<boolean> {
  if (chainOf(other).every(showsWrites) && (await isSameChain(own, other))) return true;
  if (own.disk.size !== other.disk.size) return false;
  if ((await likenessOf(other, await fingerprintOf(own), { timesCount: false })) === 'same') return true;
  return stage('Comparing the bases', (progress) =>
    sameBytes(session.signal, own.disk, other.disk, progress),
  );
}

/** For a target that is to be replaced: it may be the archive's copy of a base, on which other images stand. */
export async function checkIsNoBase(
  session: Session,
  top: OpenLayer,
  target: Location,
  stage: Stage,
): Promise<void> {
  for (const own of chainOf(top).slice(1)) {
    if (fileNameOf(own.location) !== fileNameOf(target)) continue;
    const isCopy = await withSession(session.options, async (looking) => {
      const there = await openDisks(looking, { image: spell(target), options: {} }).catch(() => undefined);
      return there && isSameDisk(looking, own, there.top, stage);
    });
    if (isCopy)
      throw new VdmountError('EINVAL', 'it is a copy of the base, so it cannot be the target', {
        image: describe(target),
      });
  }
}

export async function findBase(
  session: Session,
  top: OpenLayer,
  target: Location,
  given: Backing | undefined,
  stage: Stage,
): Promise<ArchivedBase> {
  const chain = chainOf(top);

  async function prove({ location, format, depths }: BaseCandidate): Promise<ArchivedBase> {
    for (const depth of depths) {
      const own = chain[depth]!;
      const { disk } = readRecord(chain[depth - 1]!) ?? {};
      const options = { format, disk, firstRules: own.firstRules };
      const { top: layer } = await openDisks(session, { image: spell(location), options });
      checkOverlayOn(layer);
      if (!(await isSameDisk(session, own, layer, stage))) continue;
      const name = await nameOf(location, target);
      const record = await refreshed(
        { name, format: backingFormatOf(layer), disk: chosenDisk(layer, disk) },
        layer,
      );
      if (target.kind !== 'file' || location.kind === 'file') return { layer, depth, record };
      return { layer, depth, record: await chosenByUser(target.path, { ...record, name: spell(location) }) };
    }
    const reason = `it holds another disk than the overlay's base, ${chain[1]!.label}`;
    throw new VdmountError('ESTALE', reason, { image: describe(location) });
  }

  if (given) {
    const { location } = parseName(given.name, target);
    await judge({ from: target, to: location, role: 'parent' }, session.options);
    return prove({ location, format: given.format, depths: [...chain.keys()].slice(1) });
  }
  let objection: VdmountError | undefined;
  for await (const candidate of candidatesFor(session, chain, target)) {
    try {
      return await prove(candidate);
    } catch (error) {
      session.signal.throwIfAborted();
      if (failureOf(error) === 'unanswered') throw error;
      if (failureOf(error) !== 'absent') objection ??= explain(error);
    }
  }
  const base = chain.at(-1)!;
  const why = objection ? ` (${objection.message})` : '';
  const advice =
    base.format === STACK_FORMAT
      ? 'It is cut or combined from its files, so store that disk as one image on the server, and name it with --base'
      : `Copy it to ${describe(resolvePath(fileNameOf(base.location), target))}, or name the server's copy with --base`;
  throw unsupported(
    `others could not open its base ${base.label} from ${describe(target)}${why}. ${advice}`,
    {
      image: top.label,
    },
  );
}
