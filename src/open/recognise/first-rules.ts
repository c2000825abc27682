// An overlay's record does not say all of how its base was read: not which member was chosen by default, nor the
// format of a cut's inputs. So a record that names no rules has its base recognised by the first ones, under which
// an archive's members count by their names, and only these kinds of file are told by a signature.
import { BRIDGED } from '../../formats/bridged.js';
import { TRAILER_MAGIC } from '../../formats/dmg/layout.js';
import { hasMagic, type Sample } from '../../disk/sample.js';
import { signedAs } from './content.js';

const KINDS = [
  ...BRIDGED.map(({ name }) => name),
  ...'qcow2 ewf aff aff4 vdi vmdk vhdx vhd cue parallels sparseimage sparsebundle'.split(' '),
  ...'xz zstd gzip bzip2 ova tar zip 7z'.split(' '),
];

export function signedUnder(firstRules: boolean | undefined, sample: Sample): string | undefined {
  const signed = signedAs(sample);
  if (!firstRules || !signed || KINDS.includes(signed)) return signed;
  return signed === 'dmg' && hasMagic(sample.tail, TRAILER_MAGIC) ? signed : undefined;
}
