// One step down a chain: to a name that the image gives, or to one that the user gives in its place.
import { unsupported, VdmountError } from '../../base/error.js';
import type { SourceDisk } from '../../disk/disk.js';
import { parseName } from '../../sources/json-name.js';
import { describe, type Location } from '../../sources/location.js';
import type { OpenLayer } from '../chain.js';
import type { PeeledFile } from '../peeled-file.js';
import { realPlace } from '../references/places.js';
import type { Session } from '../session.js';
import { namedTarget, type Target } from '../target.js';
import { openUnderPolicy, type Credit } from './trial.js';

/** An image may name several others, or several places for its parent, so depth alone bounds nothing. */
const MAX_FOLLOWED = 4096;
/** Several inputs may share a base. Without a bound, a few small files could fill memory with copies of one. */
const MAX_USES = 16;

/** By top image: how often it has led to each place. */
const uses = new WeakMap<Location, Map<string, number>>();

/** An image whose parent is wanted, and the means to open one, which may have parents in its turn. */
export interface Descent {
  session: Session;
  child: Target;
  /** The bytes that the child's format reads. */
  file: SourceDisk;
  openLayer(session: Session, target: Target): Promise<OpenLayer>;
  openFound(session: Session, target: Target, found: PeeledFile): Promise<OpenLayer>;
}

/** What an image knows of its parent, wherever that is found. */
export type ExpectedParent = Pick<Target, 'format' | 'disk' | 'firstRules' | 'options'> & Credit;

/** Opens what the image `child` names as its parent, if the policy lets it. */
export async function follow(descent: Descent, name: string, expected: ExpectedParent): Promise<OpenLayer> {
  const { session, child } = descent;
  const from = child.location;
  const children = [...child.children, from];
  if (++session.followed > MAX_FOLLOWED) throw unsupported(`it leads to more than ${MAX_FOLLOWED} images`);
  if (child.member) {
    const found = await child.member.parent(name, child.guessed ?? false);
    return descent.openFound(session, { ...child, ...expected, guessed: !expected.format, children }, found);
  }
  const { location, format = expected.format } = parseName(name, from);
  const reference = { from, to: location, role: 'parent', guessed: child.guessed } as const;
  return openUnderPolicy(session, reference, expected, async (file, trusted) => {
    await checkNoRing(children, file);
    return descent.openLayer(session, { ...expected, location, format, trusted, guessed: !format, children });
  });
}

/** Throws if the chain `children` has led to `file` before, or its top image has too often. */
async function checkNoRing(children: Location[], file: Location): Promise<void> {
  const place = await realPlace(file);
  if ((await Promise.all(children.map(realPlace))).includes(place)) {
    throw new VdmountError('ELOOP', 'the chain of parents is a loop');
  }
  const counts = uses.get(children[0]!) ?? new Map<string, number>();
  uses.set(children[0]!, counts.set(place, (counts.get(place) ?? 0) + 1));
  if (counts.get(place)! > MAX_USES)
    throw unsupported(`it leads to ${describe(file)} more than ${MAX_USES} times`);
}

/** Opens what the user names, with --parent, as the parent of `child`. */
export function openNamed(descent: Descent, name: string, expected: ExpectedParent): Promise<OpenLayer> {
  const { session, child } = descent;
  const { location, format } = namedTarget(session, name, { format: expected.format });
  const children = [...child.children, child.location];
  return descent.openLayer(session, { ...expected, location, format, trusted: true, children });
}
