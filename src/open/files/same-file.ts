// Whether two paths lead to one file, through whatever links.
import { stat } from 'node:fs/promises';
import { spell, type Location } from '../../sources/location.js';
import { unsigned } from '../../sources/remote/identity.js';
import { systemdCredential } from '../../sources/remote/small-file.js';
import type { SourceOptions } from '../../sources/source.js';
import type { Session } from '../session.js';

function identityOf(path: string): Promise<string | undefined> {
  return stat(path, { bigint: true }).then(
    ({ dev, ino }) => `${dev} ${ino}`,
    () => undefined,
  );
}

/** Those of a session's sources. A set asks for each of them with each of its overlays. */
const identities = new WeakMap<object, Promise<string | undefined>>();

export async function sameFile(a: string, b: string): Promise<boolean> {
  const [first, second] = await Promise.all([a, b].map(identityOf));
  return first !== undefined && first === second;
}

/** A presigned URL is the same place whatever its signature. */
export function unsignedName(location: Location): string {
  return location.kind === 'http' ? unsigned(location.url) : spell(location);
}

export async function samePlace(a: Location, b: Location): Promise<boolean> {
  if (a.kind === 'file' && b.kind === 'file') return sameFile(a.path, b.path);
  return unsignedName(a) === unsignedName(b);
}

/** The files of passphrases, credentials and certificates that the options name. */
export function keyFilesOf({ keyFile, authFile, headerFile, caFile }: SourceOptions): string[] {
  return [keyFile, authFile, headerFile, caFile]
    .flat()
    .flatMap((name) => (name ? (systemdCredential(name) ?? name) : []));
}

/** Whether the session has opened the file at `path`, or takes a key from it. */
export async function isInput({ sources, options }: Session, path: string): Promise<boolean> {
  const wanted = await identityOf(path);
  if (wanted === undefined) return false;
  for (const source of sources.values()) {
    if (source.path && !identities.has(source)) identities.set(source, identityOf(source.path));
    if ((await identities.get(source)) === wanted) return true;
  }
  return (await Promise.all(keyFilesOf(options).map(identityOf))).includes(wanted);
}
