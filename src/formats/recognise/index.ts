// Which format or wrapper a file is in.
import { unsupported } from '../../disk/error.js';
import type { Neighbours, Opener, Sample } from '../format.js';
import { probeSplit } from '../split/probe.js';
import { formatNamed, wrapperNamed } from '../table.js';
import { isFixed } from '../vhd/probe.js';
import { sampleOf, signedAs } from './content.js';
import { REFUSED } from './refused.js';

/** A file to recognise. Its name is without the folder. */
export interface Candidate extends Pick<Opener, 'file' | 'name' | 'label' | 'log'>, Neighbours {}

export interface Known {
  /** The format that the user or a child image says it is. */
  format?: string;
  /** Whether the user said so, who may have left out the wrappers around it. */
  typed?: boolean;
  /** Whether the file was joined from parts just now. */
  joined?: boolean;
}

/** Files with a counter in their names may each be an image of its own. */
async function startsSet(candidate: Candidate, sample: Sample, signed?: string): Promise<boolean> {
  if (!probeSplit(sample)) return false;
  if (!signed) return true;
  const { secondPart } = await import('../split/parts.js');
  const second = await secondPart(candidate, candidate.name);
  if (!second) return false;
  return wrapperNamed(signed) !== undefined || signedAs(await sampleOf(second.file, second.name)) !== signed;
}

/** The name of a format or wrapper. A file that is ambiguous, or no disk image, is refused with ENOTSUP. */
export async function recognise(
  candidate: Candidate,
  { format, typed, joined }: Known = {},
): Promise<string> {
  const given = format && (formatNamed(format)?.name ?? format);
  const mayBeWrapped = typed && given !== 'raw';
  if (given && given !== 'qcow2' && !mayBeWrapped) return given;
  const sample = await sampleOf(candidate.file, candidate.name);
  const signed = signedAs(sample);
  if (given === 'split') return given;
  if (!joined && (!given || mayBeWrapped) && (await startsSet(candidate, sample, signed ?? given)))
    return 'split';
  if (given) {
    // An encrypted qcow2 is still called qcow2, and only its header tells that it needs the bridge.
    if (given === 'qcow2' && signed === 'qcow2-encrypted') return signed;
    return mayBeWrapped && signed && wrapperNamed(signed) && !wrapperNamed(given) ? signed : given;
  }
  // A guest can write a header at the start of a fixed VHD, or a footer at the end of any other image.
  if (signed !== 'vhd' && isFixed(sample)) {
    throw unsupported(`it could be ${signed} or a fixed VHD; say which with --in, or -f`);
  }
  if (signed) return signed;
  const refused = REFUSED.find((entry) => entry.probe(sample));
  if (!refused) return 'raw';
  throw unsupported(`this is ${refused.what}: ${refused.advice}. To see its bytes as they are, use --in raw`);
}
