// --disk, for an image that holds several disks: the data tracks of a CD, or the images in an AFF4 volume.
import { misuse } from '../base/error.js';
import { pasteable, printable } from '../base/text.js';
import type { Opener } from './format.js';

/** The one of `names` that --disk gives by number or by name, or else the first. The facts list them all. */
export function chooseDisk(
  { options, label, log }: Opener,
  names: string[],
): { index: number; facts: [name: string, value: string][] } {
  const { disk: wanted, member } = options;
  const list = printable(names.map((name, index) => `${index + 1} (${name})`).join(', '));
  if (wanted === undefined && names.length > 1) {
    const second = printable(pasteable(member === undefined ? '2' : `${member}/2`));
    log.warn({}, `${label}: showing the first of the disks ${list}; --disk ${second} chooses the second`);
  }
  const index =
    wanted === undefined ? 0 : names.includes(wanted) ? names.indexOf(wanted) : Number(wanted) - 1;
  if (names[index] === undefined) throw misuse(`${label} has no disk ${printable(wanted!)}; it has ${list}`);
  const prefix = member === undefined ? 'Disk ' : `Disk ${member}/`;
  const facts = names.map((name, other): [string, string] => [
    `${prefix}${other + 1}`,
    other === index ? `${name} (shown)` : name,
  ]);
  return { index, facts: names.length > 1 ? facts : [] };
}
