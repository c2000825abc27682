// What an image may refer to. Images come from strangers, so every name in one passes through here.
import { realpath, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { VdmountError } from '../disk/error.js';
import { describe, originOf, parseLocation, resolvePath, spell, type Location } from '../sources/location.js';

export interface PolicyOptions {
  /** Folders, files and URL prefixes that images may name though the policy would refuse them. */
  allowRef?: string[];
  /** False permits no parent at all. */
  refs?: boolean;
}

export interface Reference {
  from: Location;
  to: Location;
  /** A part is an extent, a segment or a data file. */
  role: 'parent' | 'part';
  /** Whether `from` is a parent whose format nobody recorded. */
  guessed: boolean;
}

/** The bridged locations whose last part is a file's name in a folder. */
const FILE_URL = /^(ssh|ftps?|nfs|gluster(\+\w+)?):\/\/[^/]*\//;

/** With links resolved as far as the path exists. */
async function canonical(location: Location): Promise<Location> {
  if (location.kind !== 'file') return location;
  const resolve = (path: string): Promise<string> =>
    realpath(path).catch(async () =>
      path === '/' ? path : join(await resolve(dirname(path)), basename(path)),
    );
  return { kind: 'file', path: await resolve(location.path) };
}

/** A prefix matches whole path components, so that /srv/a does not admit /srv/ab. */
function within(location: Location, prefix: Location): boolean {
  const [text, start] = [spell(location), spell(prefix)];
  if (location.kind !== prefix.kind) return false;
  if (location.kind === 'nbd' && prefix.kind === 'nbd' && !prefix.exportName) {
    return originOf(location) === originOf(prefix);
  }
  if (text === start) return true;
  // A server may resolve dots that we would not, and a query or a graph can redirect the rest.
  if (location.kind !== 'file' && /(^|\/|%2f|%5c)(\.|%2e){2}($|\/|%2f|%5c)/i.test(text)) return false;
  if (location.kind === 'qemu' && /^json:|\?/.test(text)) return false;
  return text.startsWith(start.endsWith('/') ? start : `${start}/`);
}

async function inFolder(from: Location, to: Location): Promise<boolean> {
  if (from.kind === 'qemu' && to.kind === 'qemu') {
    // Only the settings that the user typed may go with it.
    const [[fromPath = '', fromQuery], [toPath = '', toQuery]] = [
      from.spec.split(/\?(.*)/s),
      to.spec.split(/\?(.*)/s),
    ];
    if (!FILE_URL.test(fromPath) || fromQuery !== toQuery) return false;
    return within({ kind: 'qemu', spec: toPath }, resolvePath('./', from));
  }
  if (from.kind !== 'file') {
    if (from.kind === 'nbd' && to.kind === 'nbd' && !from.exportName.includes('/')) {
      return within(to, { ...from, exportName: '' }) && !to.exportName.split('/').includes('..');
    }
    return within(to, resolvePath('./', from));
  }
  // An image that is a link has two folders: the link's and its target's.
  const folders = [dirname(from.path), dirname(spell(await canonical(from)))];
  for (const path of folders) if (within(to, await canonical({ kind: 'file', path }))) return true;
  return false;
}

async function objection({ from, to, role, guessed }: Reference): Promise<string | undefined> {
  if (guessed) return 'its own format was not recorded by its child, and a guest can write any header';
  if (to.kind === 'qemu' && !(from.kind === 'qemu' && (await inFolder(from, to)))) {
    return 'only the QEMU bridge opens that';
  }
  if (from.kind !== 'file' && to.kind !== 'qemu') {
    if (to.kind === 'file') return 'a remote image may not name a local file';
    if (from.kind === 'qemu' || originOf(from) !== originOf(to)) {
      return 'a remote image may name only its own server';
    }
  }
  if (role === 'part' && !(await inFolder(from, to))) return "it lies outside the image's folder";
  if (to.kind !== 'file') return undefined;
  const stats = await stat(to.path).catch(() => undefined);
  if (stats && !stats.isFile() && !stats.isDirectory()) return 'it is not a regular file';
  return /^\/(proc|sys)\//.test(to.path) ? 'it is a file of the kernel' : undefined;
}

async function allowed(to: Location, prefixes: string[] = []): Promise<boolean> {
  for (const prefix of prefixes) {
    const bucket = /^s3:\/\/([^/]+)\/?$/.exec(prefix)?.[1];
    const start = bucket
      ? ({ kind: 's3', bucket, key: '' } as const)
      : await canonical(parseLocation(prefix));
    if (within(to, start)) return true;
  }
  return false;
}

/** Throws if the reference is refused. Otherwise tells whether the user allowed it by name. */
export async function checkReference(reference: Reference, options: PolicyOptions): Promise<boolean> {
  const to = await canonical(reference.to);
  const refuse = (why: string): VdmountError =>
    new VdmountError('EPERM', `refused to open ${describe(reference.to)}: ${why}`, {
      image: describe(reference.from),
    });
  if (options.refs === false && reference.role === 'parent') throw refuse('--no-refs permits no parent');
  if (await allowed(to, options.allowRef)) return true;
  const why = await objection({ ...reference, to });
  if (why) throw refuse(`${why}. If you trust the image, pass --allow-ref ${describe(to)}`);
  return false;
}
