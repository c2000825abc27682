// Whether two paths lead to one file, through whatever links.
import { stat } from 'node:fs/promises';
import { spell, type Location } from '../../sources/location.js';
import { unsigned } from '../../sources/remote/identity.js';
import { systemdCredential } from '../../sources/remote/small-file.js';
import type { SourceOptions } from '../../sources/source.js';
import type { Session } from '../session.js';

export async function sameFile(a: string, b: string): Promise<boolean> {
  const [first, second] = await Promise.all(
    [a, b].map((path) => stat(path, { bigint: true }).catch(() => undefined)),
  );
  return first !== undefined && first.dev === second?.dev && first.ino === second.ino;
}

/** A presigned URL is the same place whatever its signature. */
export async function samePlace(a: Location, b: Location): Promise<boolean> {
  if (a.kind === 'file' && b.kind === 'file') return sameFile(a.path, b.path);
  return a.kind === 'http' && b.kind === 'http' ? unsigned(a.url) === unsigned(b.url) : spell(a) === spell(b);
}

/** The files of passphrases, credentials and certificates that the options name. */
export function keyFilesOf({ keyFile, authFile, headerFile, caFile }: SourceOptions): string[] {
  return [keyFile, authFile, headerFile, caFile]
    .flat()
    .flatMap((name) => (name ? (systemdCredential(name) ?? name) : []));
}

/** Whether the session has opened the file at `path`, or takes a key from it. */
export async function isInput({ sources, options }: Session, path: string): Promise<boolean> {
  const opened = [...sources.values()].flatMap((source) => source.path ?? []);
  for (const input of [...opened, ...keyFilesOf(options)]) if (await sameFile(input, path)) return true;
  return false;
}
