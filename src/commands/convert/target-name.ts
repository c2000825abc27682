// A file that is named as one format and holds another misleads whoever gets it.
import { basename } from 'node:path';
import { misuse } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { claimOfName } from '../../open/recognise/claims.js';

/** The formats that vdmount makes. `.img` and `.bin` are used for any of them, and so name none. */
const EXTENSIONS: [format: string, names: RegExp][] = [
  ['raw', /(\.(raw|dd|iso|cdr|001)|-flat\.vmdk)$/i],
  ['qcow2', /\.qcow2?$/i],
  ['vdi', /\.vdi$/i],
  ['vmdk', /\.vmdk$/i],
  ['vhd', /\.(vhd|vpc)$/i],
  ['vhdx', /\.vhdx$/i],
  ['ewf', /\.e01$/i],
];
/** Formats that are read by their content alone, so that no claim is listed for their names. */
const OTHER_IMAGES = /\.(hds|luks|cloop|afd|sparsebundle)$/i;

/**
 * For a target whose format the user has not given. Throws if its name says that it is no `format`.
 * `flag` is the one that gives a format, if the command has one.
 */
export function checkTargetName(name: string, format: string, flag?: string): void {
  const named = EXTENSIONS.find(([, names]) => names.test(name))?.[0];
  if (named === format) return;
  const other = OTHER_IMAGES.test(name) ? 'another kind of image' : claimOfName(basename(name));
  const what = named ? `${named === 'ewf' ? 'an' : 'a'} ${named} image` : other;
  if (!what) return;
  let advice = `name it .${format}`;
  if (named === 'ewf' && flag === '-f')
    advice = `convert -O ewf makes those; choose another name, or pass -f ${format}`;
  else if (flag && named) advice = `pass ${flag} ${named}, or ${flag} ${format} if that is meant`;
  else if (flag) advice = `vdmount does not make that, so choose another name, or pass ${flag} ${format}`;
  throw misuse(`${printable(name)} is named as ${what}, but would be ${format}; ${advice}`);
}
