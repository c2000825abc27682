import { BRIDGED } from '../bridged.js';
import { hasMagic, type Sample } from '../../disk/sample.js';
import { TRAILER_MAGIC } from './layout.js';

/** A guest can put a trailer at the end of another image. An uncompressed DMG may well start with a LUKS volume. */
export function probeDmg(sample: Sample): boolean {
  // Some old images have the record first.
  if (hasMagic(sample.head, TRAILER_MAGIC)) return true;
  return (
    hasMagic(sample.tail, TRAILER_MAGIC) &&
    !BRIDGED.some(({ name, probe }) => name !== 'luks' && probe(sample))
  );
}
