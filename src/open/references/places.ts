// Where one location lies from another, and who may get there.
import { realpath, stat } from 'node:fs/promises';
import { basename, dirname, join, relative } from 'node:path';
import { onceEach } from '../../base/memo.js';
import {
  originOf,
  parseLocation,
  resolvePath,
  spell,
  type HttpLocation,
  type Location,
  type NbdLocation,
  type S3Location,
} from '../../sources/location.js';

/** The bridged locations whose last part is a file's name in a folder. */
const FILE_URL = /^(ssh|ftps?|nfs|gluster(\+\w+)?):\/\/[^/]*\//;

/** Two dots that a server may take for the folder above, though we would not. */
const DOTS = /(^|\/|\\|%2f|%5c)(\.|%2e){2}($|[/\\;]|%2f|%5c|%3b)/i;

/** Permission bits of users who neither own a file nor are in its group. */
const OTHERS = { read: 0o004, write: 0o002, enter: 0o001 };

/** With links resolved as far as the path exists. */
export function resolved(path: string): Promise<string> {
  return realpath(path).catch(async () =>
    path === '/' ? path : join(await resolved(dirname(path)), basename(path)),
  );
}

/** An image that is a link has two folders: the link's and its target's. */
const foldersOf = onceEach(async (image: Location) => [
  await resolved(dirname(spell(image))),
  dirname(await resolved(spell(image))),
]);

/** The same for every spelling of one place. */
export const realPlace = onceEach(async (location: Location) => {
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

/** Whether `to` is in or below the folder of the image `from`. A local `to` must have its links resolved. */
export async function inFolder(from: Location, to: Location): Promise<boolean> {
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

/** Whether the file at the real path `path` is among the image's own: in or below its folder, and not hidden there. */
export async function liesWith(image: Location, path: string): Promise<boolean> {
  if (image.kind !== 'file') return false;
  // A way out of the folder starts with a dot too.
  return (await foldersOf(image)).some((folder) => !/(^|\/)\./.test(relative(folder, path)));
}

/** Whether every user may read the file, or connect to the socket, at the real path `path`. */
export async function isPublic(path: string): Promise<boolean> {
  for (let place = path; ; place = dirname(place)) {
    const stats = await stat(place).catch(() => undefined);
    if (!stats) return false;
    const needed = stats.isDirectory() ? OTHERS.enter : stats.isSocket() ? OTHERS.write : OTHERS.read;
    if (!(stats.mode & needed)) return false;
    if (place === '/') return true;
  }
}

/** Whether `to` is under one of the prefixes that --allow-ref takes. */
export async function isUnder(to: Location, prefixes: string[] = []): Promise<boolean> {
  for (const prefix of prefixes) {
    const bucket = /^s3:\/\/([^/]+)\/?$/.exec(prefix)?.[1];
    const start: Location = bucket ? { kind: 's3', bucket, key: '' } : parseLocation(prefix);
    if (within(to, start.kind === 'file' ? { ...start, path: await resolved(start.path) } : start))
      return true;
  }
  return false;
}
