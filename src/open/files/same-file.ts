// Whether two paths lead to one file, through whatever links.
import { stat } from 'node:fs/promises';
import { spell, type Location } from '../../sources/location.js';
import { unsigned } from '../../sources/remote/identity.js';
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

/** Whether the session has opened the file at `path`. */
export async function isInput({ sources }: Session, path: string): Promise<boolean> {
  for (const source of sources.values()) {
    if (source.path && (await sameFile(source.path, path))) return true;
  }
  return false;
}
