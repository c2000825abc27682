// What an image may refer to. Images come from strangers, so every name in one passes through here.
import type { Stats } from 'node:fs';
import { realpath, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { VdmountError } from '../base/error.js';
import { pasteable } from '../base/text.js';
import type { AccessOptions } from '../options/image.js';
import {
  describe,
  originOf,
  parseLocation,
  resolvePath,
  spell,
  type HttpLocation,
  type Location,
  type NbdLocation,
  type S3Location,
} from '../sources/location.js';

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

/** Two dots that a server may take for the folder above, though we would not. */
const DOTS = /(^|\/|\\|%2f|%5c)(\.|%2e){2}($|[/\\;]|%2f|%5c|%3b)/i;

const GUESSED = 'its own format was not recorded by its child, and a guest can write any header';
const NO_REFS = '--no-refs permits no parent';

/** Asks once for each location. */
function memoized<T>(ask: (location: Location) => Promise<T>): (location: Location) => Promise<T> {
  const answers = new WeakMap<Location, Promise<T>>();
  return (location) => answers.get(location) ?? answers.set(location, ask(location)).get(location)!;
}

/** With links resolved as far as the path exists. */
function resolved(path: string): Promise<string> {
  return realpath(path).catch(async () =>
    path === '/' ? path : join(await resolved(dirname(path)), basename(path)),
  );
}

/** An image that is a link has two folders: the link's and its target's. */
const foldersOf = memoized(async (image) => [
  await resolved(dirname(spell(image))),
  dirname(await resolved(spell(image))),
]);

/** The same for every spelling of one place. */
export const realPlace = memoized(async (location) => {
  const place = spell(location);
  return location.kind === 'file' ? resolved(place) : place;
});

/** Whole components must match, so that /srv/a does not admit /srv/ab. */
function below(path: string, start: string): boolean {
  return path === start || path.startsWith(start.endsWith('/') ? start : `${start}/`);
}

function pathOf(location: HttpLocation | S3Location | NbdLocation): string {
  if (location.kind === 'http') return new URL(location.url).pathname;
  return `/${location.kind === 's3' ? location.key : location.exportName}`;
}

function within(location: Location, prefix: Location): boolean {
  const [text, start] = [spell(location), spell(prefix)];
  if (location.kind !== prefix.kind) return false;
  if (text === start) return true;
  if (location.kind === 'file' || prefix.kind === 'file') return below(text, start);
  if (location.kind === 'qemu' || prefix.kind === 'qemu') {
    // What follows the prefix must be a name: a query or an option can redirect the rest.
    const plain = FILE_URL.test(text)
      ? !text.includes('?')
      : /^(rbd|iscsi|iser):/.test(text) && /^[\w.@/-]*$/.test(text.slice(start.length));
    return plain && below(text, start) && !DOTS.test(text);
  }
  // A prefix with a query stands for that one URL.
  if (prefix.kind === 'http' && new URL(prefix.url).search) return false;
  const path = pathOf(location);
  return originOf(location) === originOf(prefix) && below(path, pathOf(prefix)) && !DOTS.test(path);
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
  if (from.kind !== 'file') return within(to, resolvePath('./', from));
  return (await foldersOf(from)).some((path) => within(to, { kind: 'file', path }));
}

async function reasonToRefuse(
  { from, to, role, guessed }: Reference,
  stats?: Stats,
): Promise<string | undefined> {
  if (guessed) return GUESSED;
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
  if (stats && !stats.isFile() && !stats.isDirectory()) return 'it is not a regular file';
  return /^\/(proc|sys)\//.test(to.path) ? 'it is a file of the kernel' : undefined;
}

async function allowed(to: Location, prefixes: string[] = []): Promise<boolean> {
  for (const prefix of prefixes) {
    const bucket = /^s3:\/\/([^/]+)\/?$/.exec(prefix)?.[1];
    const start: Location = bucket ? { kind: 's3', bucket, key: '' } : parseLocation(prefix);
    if (within(to, start.kind === 'file' ? { ...start, path: await resolved(start.path) } : start))
      return true;
  }
  return false;
}

/** What to give --allow-ref. People paste it into a shell, and a stranger chose it. */
function prefixFor(to: Location): string {
  const shown = describe(to);
  if (to.kind === 'qemu' && shown !== to.spec) return 'with that name in full';
  return pasteable(shown);
}

/** Why a member of an archive may not have another as its parent. */
export function parentObjection(guessed: boolean, { noRefs }: AccessOptions): string | undefined {
  if (noRefs) return NO_REFS;
  return guessed ? GUESSED : undefined;
}

/** Throws if the reference is refused. Otherwise tells whether the user allowed it by name. */
export async function checkReference(reference: Reference, options: AccessOptions): Promise<boolean> {
  const refuse = (why: string): VdmountError =>
    new VdmountError('EPERM', `refused to open ${describe(reference.to)}: ${why}`, {
      image: describe(reference.from),
    });
  if (options.noRefs && reference.role === 'parent') throw refuse(NO_REFS);
  let { to } = reference;
  let stats: Stats | undefined;
  if (to.kind === 'file') {
    const [real, found] = await Promise.all([
      realpath(to.path).catch(() => undefined),
      stat(to.path).catch(() => undefined),
    ]);
    // The kernel follows links that realpath cannot: through a very long path, or to a deleted file.
    if (found && !real)
      throw refuse('its links lead to a file with no usable name, so --allow-ref cannot help');
    [to, stats] = [{ kind: 'file', path: real ?? (await resolved(to.path)) }, found];
  }
  if (await allowed(to, options.allowRef)) return true;
  const why = await reasonToRefuse({ ...reference, to }, stats);
  if (why) throw refuse(`${why}. If you trust the image, pass --allow-ref ${prefixFor(to)}`);
  return false;
}
