// Which of an archive's disks the others refer to. Each is opened on trial, and what it asks for is noted.
import { posix } from 'node:path';
import type { Disk } from '../../disk/disk.js';
import { throwIfServerFailed, VdmountError } from '../../base/error.js';
import { silentLog } from '../../base/report.js';
import type { Opener, ParentRequest } from '../../formats/format.js';
import { signedAs } from '../recognise/content.js';
import { sampleOf } from '../../disk/sample.js';
import { formatNamed } from '../../formats/table.js';
import { isPlain } from '../../wrappers/names.js';
import type { ListedDisk } from './disks.js';
import { resolve, type OpenArchive } from './index.js';

/** With more images than this, they are all taken to stand alone. */
const MAX_TRIALS = 256;
/** These have no parents, and find their other files by their own name. */
const SELF_CONTAINED = ['ewf', 'aff', 'aff4', 'dmg'];

export interface References {
  /** Files that hold a part of another's disk, such as extents. */
  parts: Set<string>;
  /** The child of each parent. */
  children: Map<string, string>;
  /** Those whose parent may be here after all, under a name in another encoding. */
  orphans: Set<string>;
}

async function parentIn(
  archive: OpenArchive,
  path: string,
  request: ParentRequest,
): Promise<string | undefined> {
  const held = (name: string): boolean => archive.mayHold(resolve(name, path));
  const name = request.names.find(held) ?? (await request.search?.());
  return name && (await archive.find(resolve(name, path)))?.path;
}

async function tryOpening(
  archive: OpenArchive,
  path: string,
  { parts, children, orphans }: References,
): Promise<void> {
  const file = await archive.look(path);
  const format = signedAs(await sampleOf(file, posix.basename(path)));
  if (!format || SELF_CONTAINED.includes(format)) return;
  const around = archive.around(path, file, (other) => archive.look(other));
  const opener: Opener = {
    ...around,
    log: silentLog,
    options: {},
    unlock: () => Promise.reject(new VdmountError('ECANCELED', 'the trial ends here')),
    async sibling(name): Promise<Disk> {
      const part = await archive.find(resolve(name, path));
      if (part && part.path !== path) parts.add(part.path);
      return around.sibling(name);
    },
    async parent(request) {
      const parent = await parentIn(archive, path, request).catch(throwIfServerFailed);
      if (parent) children.set(parent, path);
      else if (!request.names.every(isPlain)) orphans.add(path);
      throw new VdmountError('ECANCELED', 'the trial ends here');
    },
  };
  const image = await (await formatNamed(format)?.load())?.open(opener);
  await image?.disk.close();
}

export async function referencesAmong(
  archive: OpenArchive,
  disks: ListedDisk[],
  mostTrials = MAX_TRIALS,
): Promise<References> {
  const references: References = { parts: new Set(), children: new Map(), orphans: new Set() };
  const images = disks.filter(({ kind }) => kind === 'image');
  if (disks.length < 2 || images.length > mostTrials) return references;
  for (const { path } of images) {
    if (references.parts.has(path)) continue;
    // What is wrong with a disk is told if it is chosen.
    await tryOpening(archive, path, references).catch(throwIfServerFailed);
    await archive.pause();
  }
  return references;
}
