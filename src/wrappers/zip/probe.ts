import { hasBootSignature, hasMagic, type Sample } from '../../disk/sample.js';
import { SIGNATURE } from './layout.js';

const VERSION_SYSTEM_AT = 5;
/** AFF4 is a zip too, and a damaged one must not pass for an archive. */
const AFF4_MARKS = ['aff4://', 'aff4%3A', 'container.description', 'information.turtle'];

function isAff4({ head, tail, name }: Sample): boolean {
  if (/\.zipx?$/i.test(name)) return false;
  return /\.aff4$/i.test(name) || AFF4_MARKS.some((mark) => head.includes(mark)) || tail.includes('aff4://');
}

function startsAsZip({ head, name }: Sample): boolean {
  if ([SIGNATURE.split, SIGNATURE.unsplit].some((mark) => hasMagic(head, mark + SIGNATURE.local)))
    return true;
  if (!hasMagic(head, SIGNATURE.local)) return false;
  // So short a signature might be boot code.
  const plausible = [0, 3].includes(head[VERSION_SYSTEM_AT]!) && !hasBootSignature(head);
  return plausible || /\.zipx?(\.\d+)?$/i.test(name);
}

/** The last volume of a set, and a self-extracting archive, start with something else. A raw disk can end with a zip. */
function endsAsZip({ head, tail, name }: Sample): boolean {
  const expected = /\.(zipx?|exe)$/i.test(name) || hasMagic(head, '#!/');
  return expected && tail.includes(SIGNATURE.end);
}

export function probeZip(sample: Sample): boolean {
  return (startsAsZip(sample) || endsAsZip(sample)) && !isAff4(sample);
}
