// --disk, for an image that holds several disks: the data tracks of a CD, or the images in an AFF4 volume.
import { misuse } from '../base/error.js';
import { pasteable, printable } from '../base/text.js';
import type { Image, Opener } from './format.js';

export interface Choice {
  name: string;
  /** What people should know besides. */
  remark?: string;
  /** Set if another of the disks holds it too, so that leaving it out loses nothing. */
  isPart?: boolean;
}

/** The one of `choices` that --disk gives by number or by name, or else the first. The facts list them all. */
export function chooseDisk(
  { options, label, log }: Opener,
  choices: Choice[],
): Pick<Image, 'unchosen'> & { index: number; facts: [name: string, value: string][] } {
  const { disk: wanted, member } = options;
  const names = choices.map(({ name, remark }) => (remark ? `${name}, ${remark}` : name));
  const list = printable(names.map((name, index) => `${index + 1} (${name})`).join(', '));
  const values = names.map((_, index) => `${member === undefined ? '' : `${member}/`}${index + 1}`);
  const whole = values.filter((_, index) => !choices[index]!.isPart);
  const unchosen = wanted === undefined && whole.length > 1 ? whole : undefined;
  if (unchosen && !options.allDisks) {
    const advice = `--disk ${printable(pasteable(unchosen[1]!))} chooses the second`;
    log.warn({ unchosen: true }, `${label}: showing the first of the disks ${list}; ${advice}`);
  }
  const byName = choices.findIndex(({ name }) => name === wanted);
  const index = wanted === undefined ? 0 : byName >= 0 ? byName : Number(wanted) - 1;
  if (names[index] === undefined) throw misuse(`${label} has no disk ${printable(wanted!)}; it has ${list}`);
  const facts = names.map((name, other): [string, string] => [
    `Disk ${values[other]}`,
    other === index ? `${name} (shown)` : name,
  ]);
  return { index, unchosen, facts: names.length > 1 ? facts : [] };
}
