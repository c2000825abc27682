// Tells a mount's health when a local file that it reads is no longer the one that it opened.
import type { Stats } from 'node:fs';
import { stat } from 'node:fs/promises';
import { explain, hasCode } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { perSession } from '../remote/shared.js';
import type { SourceContext } from '../source.js';

type Opened = Pick<Stats, 'ino' | 'size' | 'mtimeMs'>;

/** Such a name ends with the process that passed it. */
const DESCRIPTOR = /^\/(proc|dev\/(fd|stdin))\b/;

async function changeOf(path: string, opened: Opened): Promise<string | undefined> {
  try {
    const now = await stat(path);
    if (now.ino !== opened.ino) return 'it has been replaced by another file since it was opened';
    const isSame = now.size === opened.size && now.mtimeMs === opened.mtimeMs;
    return isSame || !now.isFile() ? undefined : 'it has been changed since it was opened';
  } catch (error) {
    if (hasCode(error, 'EACCES')) return undefined;
    return hasCode(error, 'ENOENT', 'ENOTDIR') ? 'it has been moved or deleted' : explain(error).reason;
  }
}

const filesOf = perSession(({ health }) => {
  const files = new Map<string, Opened>();
  // One at a time, so that a share which hangs holds only one thread of the pool.
  health.watch(async () => {
    for (const [path, opened] of files) {
      const change = await changeOf(path, opened);
      if (change) health.note(printable(path), 'base-changed', change);
      else health.clear(printable(path));
    }
  });
  return files;
});

export function watchBase(context: SourceContext, path: string, { ino, size, mtimeMs }: Stats): void {
  if (!context.options.isMount || DESCRIPTOR.test(path)) return;
  const files = filesOf(context);
  if (!files.has(path)) files.set(path, { ino, size, mtimeMs });
}
