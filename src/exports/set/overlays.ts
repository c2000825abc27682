// The folder that holds the overlays of a set.
import { mkdir, readdir, rmdir, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { explain, misuse } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { expectCachedBaseOf } from '../../open/backing/cached-base.js';
import { readersOf } from '../../open/files/readers.js';
import { sameFile } from '../../open/files/same-file.js';
import type { Session } from '../../open/session.js';
import { syncFolder } from '../../sources/file/writable-file.js';

/** For before the set at `image` is opened. */
export async function expectOverlaysIn(session: Session, folder: string, image: string): Promise<void> {
  const stats = await stat(folder).catch(() => undefined);
  if (!stats) return;
  if (!stats.isDirectory())
    throw misuse(`with --all-disks, --overlay names a folder, and ${printable(folder)} is a file`);
  if (await sameFile(folder, image))
    throw misuse(`the overlays need a folder of their own, such as ${printable(join(folder, 'overlays'))}`);
  if (!session.options.remoteCache) return;
  for (const path of await readdir(folder, { recursive: true }))
    if (path.endsWith('.qcow2')) await expectCachedBaseOf(session, join(folder, path));
}

/** Its names tell what the set holds, so only a public set gets a public folder. One that stays empty is removed. */
async function makeFolder(session: Session, path: string): Promise<void> {
  if (await stat(path).catch(() => undefined)) return;
  await makeFolder(session, dirname(path));
  await mkdir(path, { mode: (await readersOf(session, path)) === 'everyone' ? 0o777 : 0o700 });
  session.defer(() => rmdir(path).catch(() => {}));
  await syncFolder(dirname(path));
}

export async function makeFoldersFor(session: Session, overlays: string[]): Promise<void> {
  for (const folder of new Set(overlays.map((path) => dirname(path)))) {
    await makeFolder(session, folder).catch((error: unknown) =>
      Promise.reject(explain(error, { image: printable(folder) })),
    );
  }
}
