import type { Sample } from '../format.js';

/** Only names that say little else: `disk_01` and `disk_02` are as likely to be two disks. */
export function probeSplit({ name }: Sample): boolean {
  return /(\.0+[01]|\.a{2,}|^xa{2,})$/i.test(name);
}
