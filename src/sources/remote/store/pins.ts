// Which cached version of each remote file an overlay was made on. The code that opens overlays and
// the cache meet here, since a session has no cache until its first remote file is opened.
import type { SourceContext } from '../../source.js';
import { perSession } from '../shared.js';

export interface Pins {
  /** The bases that are being looked for, innermost first, each by a name that its overlay can tell. */
  readonly wanted: string[];
  /** For each file that is open through the cache, what ties its version to a base's name. */
  readonly opened: ((base: string) => Promise<void>)[];
}

export const pinsOf = perSession((): Pins => ({ wanted: [], opened: [] }));

/** Has --offline serve the versions that were pinned for `base`, for the files that are opened from now on. */
export function wantBase(context: SourceContext, base: string): void {
  pinsOf(context).wanted.unshift(base);
}

/** Notes that the remote files which are open now make up `base`. */
export async function pinBase(context: SourceContext, base: string): Promise<void> {
  for (const pin of pinsOf(context).opened) await pin(base);
}
