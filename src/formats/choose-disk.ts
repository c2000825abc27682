// --disk, for an image that holds several disks: the data tracks of a CD, or the images in an AFF4 volume.
import { misuse } from '../base/error.js';
import { pasteable, printable } from '../base/text.js';
import type { Image, Opener } from './format.js';

/** The one of `names` that --disk gives by number or by name, or else the first. The facts list them all. */
export function chooseDisk(
  { options, label, log }: Opener,
  names: string[],
): Pick<Image, 'unchosen'> & { index: number; facts: [name: string, value: string][] } {
  const { disk: wanted, member } = options;
  const list = printable(names.map((name, index) => `${index + 1} (${name})`).join(', '));
  const values = names.map((_, index) => `${member === undefined ? '' : `${member}/`}${index + 1}`);
  const unchosen = wanted === undefined && names.length > 1 ? values : undefined;
  if (unchosen) {
    const advice = `--disk ${printable(pasteable(unchosen[1]!))} chooses the second`;
    log.warn({ unchosen: true }, `${label}: showing the first of the disks ${list}; ${advice}`);
  }
  const index =
    wanted === undefined ? 0 : names.includes(wanted) ? names.indexOf(wanted) : Number(wanted) - 1;
  if (names[index] === undefined) throw misuse(`${label} has no disk ${printable(wanted!)}; it has ${list}`);
  const facts = names.map((name, other): [string, string] => [
    `Disk ${values[other]}`,
    other === index ? `${name} (shown)` : name,
  ]);
  return { index, unchosen, facts: names.length > 1 ? facts : [] };
}
