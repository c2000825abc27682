// A parent that may be none of its child's business is opened on trial. It stays open only if an image above it
// proves that it knew the file, which a stranger cannot do for a private one.
import { VdmountError } from '../../base/error.js';
import type { ParentRequest } from '../../formats/format.js';
import { isConclusive, isCurrent, likenessOf } from '../backing/fingerprint.js';
import type { BaseRecord } from '../backing/record.js';
import { showsWrites } from '../backing/stamp.js';
import type { OpenLayer } from '../chain.js';
import type { Trials } from '../target.js';

/** The images that samples of `parent` speak for. A stored hash is no sample: the stranger's input may hold it. */
function knownBySamples(parent: OpenLayer): OpenLayer[] {
  const { inputs } = parent;
  if (!inputs) return [parent];
  return inputs.length === 1 || (!parent.evidence && isConclusive(parent)) ? inputs : [];
}

function withMismatch(refusal: VdmountError): VdmountError {
  const reason = `its base has other content than when the overlay was made, so vdmount ${refusal.reason}`;
  return new VdmountError(refusal.code, reason, refusal);
}

/** Ends the trials of `parent`, and of the images below it, that its child's request and record can end. */
export async function acquit(
  trials: Trials,
  parent: OpenLayer,
  { identifies }: ParentRequest,
  { fingerprint }: BaseRecord,
): Promise<void> {
  if (trials.size === 0) return;
  // The stamp speaks for every file. Samples do not: an image or an input of the
  // stranger's own can answer them all, and leave a private file to show in between.
  if (fingerprint && isCurrent(parent, fingerprint)) {
    // A size alone is soon guessed.
    for (const layer of trials.keys()) if (showsWrites(layer)) trials.delete(layer);
  }
  const known = knownBySamples(parent).filter((layer) => trials.has(layer));
  if (known.length === 0) return;
  const isProved = identifies || (fingerprint && (await likenessOf(parent, fingerprint)) !== 'different');
  for (const layer of known) {
    if (isProved) trials.delete(layer);
    else if (fingerprint) trials.set(layer, withMismatch(trials.get(layer)!));
  }
}
