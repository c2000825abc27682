// Changed-block backup of several images or running mounts, as one transaction. Mounts are read at one instant.
//
// Every target is made complete, and every cleared bitmap is prepared, before anything shows. Then the
// targets get their names, and last the images switch to their cleared bitmaps. A kill between two
// switches leaves some bitmaps uncleared, which only makes their next backup larger.
import { resolve } from 'node:path';
import { misuse } from '../../base/error.js';
import type { BackupMark } from '../../formats/format.js';
import type { RunningMount } from '../../daemon/jobs/running-mount.js';
import { chainOf, type OpenLayer } from '../../open/chain.js';
import { withSession, type Session } from '../../open/session.js';
import { noteHiddenCuts, noteTruncation, requireWhole } from '../../open/whole.js';
import { readContents } from '../../volumes/partitions/contents.js';
import type { Backing } from '../backing.js';
import { mountedBackupSource, openBackupSource, type BackupSource, type Clearing } from './source.js';
import { planTarget, type BackupTarget } from './target.js';
import { whileChecking } from '../convert/source.js';
import type { JobOptions } from '../job.js';
import { findMount, takeInstant } from '../mounts.js';

interface BackupJob {
  image: string;
  target: string;
  /** The backup that was made when the bitmap was last cleared. Without it, the whole disk is copied. */
  previous?: Backing;
}

/** A guest can write any partition table, and must not stop its own backups by that. So only a cut base counts. */
async function checkBase(session: Session, layer: OpenLayer, salvage?: boolean): Promise<void> {
  await noteHiddenCuts(session, layer);
  if (layer.parent && (await readContents(layer)).truncation)
    await noteTruncation(session, chainOf(layer).at(-1)!);
  requireWhole(session, layer, salvage);
}

export function backup(
  bitmap: string,
  jobs: BackupJob[],
  options: JobOptions & { salvage?: boolean } = {},
): Promise<void> {
  if (new Set(jobs.map(({ target }) => resolve(target))).size < jobs.length)
    throw misuse('two images have the same target');
  return withSession(options, async (session) => {
    const mounts: (RunningMount | undefined)[] = [];
    for (const { image, target } of jobs)
      mounts.push(
        await findMount(session, image, options, {
          command: `backup --bitmap ${bitmap}`,
          targets: [resolve(target)],
        }),
      );
    await takeInstant(
      mounts.filter((mount) => mount !== undefined),
      { bitmaps: [bitmap] },
    );

    const sources: BackupSource[] = [];
    const targets: BackupTarget[] = [];
    for (const [index, { image, target, previous }] of jobs.entries()) {
      const mount = mounts[index];
      const source = await (mount
        ? mountedBackupSource(mount, bitmap)
        : openBackupSource(session, image, bitmap, options));
      await checkBase(session, source.layer, options.salvage);
      sources.push(source);
      targets.push(await planTarget(session, source, target, previous));
    }
    for (const [index, { layer, disk }] of sources.entries()) {
      // Only a full backup reads all that the base's checksums cover.
      const checked = jobs[index]!.previous ? [] : [{ layer, disk, salvage: options.salvage ?? false }];
      await whileChecking(session, checked, () => targets[index]!.copy(options.progress));
    }

    const clearings: Clearing[] = [];
    try {
      for (const source of sources) clearings.push(await source.prepareClearing());
      const marks: BackupMark[] = [];
      for (const target of targets) marks.push(await target.publish());
      for (const [index, clearing] of clearings.entries()) await clearing.switchOver(marks[index]!);
    } catch (error) {
      const undone = await Promise.allSettled(clearings.map((clearing) => clearing.abandon()));
      // If a bitmap may be left cleared, the target is the only record of what it said.
      if (undone.every(({ status }) => status === 'fulfilled'))
        for (const target of targets) await target.withdraw();
      throw error;
    }
    for (const clearing of clearings) await clearing.tidy();
  });
}
