// What a file's own bytes say that it is.
import { BRIDGED } from '../../formats/bridged.js';
import type { Sample } from '../../disk/sample.js';
import { FORMATS, WRAPPERS } from '../../formats/table.js';

/** The format or wrapper whose signature a file bears. */
export function signedAs(sample: Sample): string | undefined {
  const native = FORMATS.find(({ probe }) => probe(sample))!.name;
  // A guest can put another format's signature at the end of an image, so the native ones go first.
  const bridged = BRIDGED.find(({ probe, variantOf = 'raw' }) => variantOf === native && probe(sample));
  if (bridged) return bridged.name;
  return native === 'raw' ? WRAPPERS.find(({ probe }) => probe(sample))?.name : native;
}
