// The base of an overlay that was made on several inputs, or on a cut of one.
import { parseName } from '../../sources/json-name.js';
import { spell } from '../../sources/location.js';
import { movedFiles } from '../backing/moved-stack.js';
import { filesOf, withFiles } from '../backing/record.js';
import type { OpenLayer } from '../chain.js';
import { openInputs, type InputStack, type Open } from '../inputs.js';
import { follow, openNamed, type Descent, type ExpectedParent } from './follow.js';

/** For a stack, --parent names its files in order, and then the parents of the first. */
export async function openStack(
  descent: Descent,
  stack: InputStack,
  expected: ExpectedParent,
): Promise<OpenLayer> {
  const { session, child } = descent;
  const [depth, count] = [child.children.length, filesOf(stack).length];
  const { parent = [] } = child.options;
  const named = parent.slice(depth, depth + count);
  const places = movedFiles(
    stack,
    child.location,
    named.map((name) => parseName(name).location),
  );
  const now = withFiles(
    stack,
    (file, index) => named[index] ?? (places[index] ? spell(places[index]) : file),
  );
  const [first] = filesOf(now);
  const open: Open = (name, format, other) => {
    const options = {
      ...child.options,
      allDisks: other !== undefined,
      parent: name === first ? parent.toSpliced(depth + 1, count - 1) : [],
    };
    return (named.includes(name) ? openNamed : follow)(descent, name, {
      ...expected,
      format,
      disk: (other ?? expected).disk,
      options,
    });
  };
  if (!now.volume) return openInputs(session, now, open);
  return (await (await import('../volume.js')).openVolume(session, now, open)).layer;
}
