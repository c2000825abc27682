// A parent that may be none of its child's business is opened on trial. It stays open only if an image above it
// proves that it knew the file, which a stranger cannot do for a private one.
import type { ParentRequest } from '../../formats/format.js';
import { isCurrent, likenessOf } from '../backing/fingerprint.js';
import type { BaseRecord } from '../backing/record.js';
import type { OpenLayer } from '../chain.js';
import type { Trials } from '../target.js';

/** A size alone is soon guessed. */
function hasOwnStamp({ files }: OpenLayer): boolean {
  return [...(files?.values() ?? [])].every(({ modified, version }) => (modified ?? version) !== undefined);
}

/** Ends the trials of `parent`, and of the images below it, that its child's request and record can end. */
export async function acquit(
  trials: Trials,
  parent: OpenLayer,
  { identifies }: ParentRequest,
  { fingerprint, stack }: BaseRecord,
): Promise<void> {
  if (trials.size === 0) return;
  // The stamp speaks for every file. Samples speak only for the parent itself: an image or an input of the
  // stranger's own can answer them all, and leave a private file to show in between.
  if (fingerprint && isCurrent(parent, fingerprint)) {
    for (const layer of trials.keys()) if (hasOwnStamp(layer)) trials.delete(layer);
  }
  if (!trials.has(parent) || stack) return;
  if (identifies || (fingerprint && (await likenessOf(parent, fingerprint)) !== 'different'))
    trials.delete(parent);
}
