// Whether two paths lead to one file, through whatever links.
import { stat } from 'node:fs/promises';
import type { Session } from '../session.js';

export async function sameFile(a: string, b: string): Promise<boolean> {
  const [first, second] = await Promise.all(
    [a, b].map((path) => stat(path, { bigint: true }).catch(() => undefined)),
  );
  return first !== undefined && first.dev === second?.dev && first.ino === second.ino;
}

/** Whether the session has opened the file at `path`. */
export async function isInput({ sources }: Session, path: string): Promise<boolean> {
  for (const source of sources.values()) {
    if (source.path && (await sameFile(source.path, path))) return true;
  }
  return false;
}
