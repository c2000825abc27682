// Picks the parent among the places that an image gives for it.
import { explain, failureOf, VdmountError } from '../../base/error.js';
import { pasteable, printable } from '../../base/text.js';
import type { ParentRequest } from '../../formats/format.js';
import { parseName } from '../../sources/json-name.js';
import { describe } from '../../sources/location.js';
import { encodingAdvice } from '../../wrappers/names.js';
import type { NameContext } from '../../wrappers/opener.js';
import type { OpenLayer } from '../chain.js';
import { realPlace } from '../references/places.js';
import type { Target } from '../target.js';
import { follow, openNamed, type Descent, type ExpectedParent } from './follow.js';

async function* namesFor({ names, search }: ParentRequest): AsyncIterable<string> {
  yield* names;
  if (search) yield await search();
}

function missingParent(
  { location, member }: Target,
  request: ParentRequest,
  names: NameContext,
): VdmountError {
  const [first = ''] = request.names;
  const place = (): string => (member ? printable(first) : describe(parseName(first, location).location));
  const wanted = `its parent ${request.described ?? (first && place())}`;
  if (request.search && !member && location.kind !== 'file') {
    const reason = `${wanted} was not found, and a server's folders cannot be searched; pass --parent with its URL`;
    return new VdmountError('ENOENT', reason);
  }
  const where = member ? ' from the archive' : request.search ? ' from this folder and the one above' : '';
  return new VdmountError(
    'ENOENT',
    `${wanted} is missing${where}; if it has moved, pass --parent${encodingAdvice(first, names)}`,
  );
}

/** A copy has the parent's UUID too, and may be in another state. So it cannot stand in for a file that may be there. */
function inDoubt({ location, children }: Target, likelier: unknown, parent: OpenLayer): VdmountError {
  const { code, message } = explain(likelier);
  // Each --parent names the next image down.
  const chain = [...[...children, location].slice(1).map(describe), parent.label];
  const flags = chain.map((name) => `--parent ${pasteable(name)}`).join(' ');
  const reason = `the likeliest file for its parent could not be opened (${message}). Try again, or if ${parent.label} is the parent, pass ${flags}`;
  return new VdmountError(code, reason, { cause: likelier });
}

/** Tries the names in turn. A wrong parent says more than a missing one, so that is what gets reported. */
export async function findParent(
  descent: Descent,
  request: ParentRequest,
  expected: ExpectedParent,
): Promise<OpenLayer> {
  const { child } = descent;
  const moved = child.options.parent?.[child.children.length];
  let failure: unknown;
  let likelier: unknown;
  const tried = new Set<string>();
  for await (const name of moved ? [moved] : namesFor(request)) {
    if (!moved && child.member?.lacks(name)) continue;
    const { location } = parseName(name, child.location);
    const place = await realPlace(location);
    // A failure deep in a chain would otherwise be met again for each spelling at each level.
    if (tried.has(place)) continue;
    tried.add(place);
    expected.trials?.clear();
    let parent: OpenLayer;
    try {
      parent = await (moved ? openNamed : follow)(descent, name, expected);
    } catch (error) {
      const why = failureOf(error);
      if (why && why !== 'absent') likelier ??= error;
      const own = explain(error).image === describe(location);
      // A server's folders cannot be searched, so its names are guesses. Some buckets deny what they lack.
      const missing =
        location.kind === 'file'
          ? why === 'absent'
          : request.search && (why === 'absent' || why === 'denied');
      if (moved || !(own && missing)) failure ??= error;
      continue;
    }
    const mismatch = request.mismatch?.(parent);
    if (!mismatch && likelier) throw inDoubt(child, likelier, parent);
    if (!mismatch) return parent;
    failure ??= new VdmountError('EINVAL', `${parent.label} is not its parent: ${mismatch}`);
  }
  throw failure ?? missingParent(child, request, descent.session.options);
}
