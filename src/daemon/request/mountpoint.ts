import { readlinkSync, realpathSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { misuse } from '../../base/error.js';
import { redact } from '../../sources/location.js';

const MOST_LINKS = 40;

/** Once a URL has been taken for a path, nothing would keep its secrets out of a message. */
export function localName(name: string): string {
  if (/^[a-z][\w+]+:\/\//i.test(name)) throw misuse(`${redact(name)} is a URL, where a local path is needed`);
  return name;
}

/** The path as the kernel lists it. Found without asking the mount itself, which may be dead or stuck. */
export function canonicalMountpoint(name: string): string {
  let path = resolve(name);
  try {
    for (let links = 0; links < MOST_LINKS; links++) {
      path = join(realpathSync(dirname(path)), basename(path));
      path = resolve(dirname(path), readlinkSync(path));
    }
  } catch {
    // It is no link, or is not there, which whoever uses it will report.
  }
  return path;
}
