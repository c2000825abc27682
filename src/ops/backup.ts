// Changed-block backup of several images as one transaction.
//
// Every target is made complete, and every cleared bitmap is prepared, before anything shows. Then the
// targets get their names, and last the images switch to their cleared bitmaps. A kill between two
// switches leaves some bitmaps uncleared, which only makes their next backup larger.
import { lstat, rm } from 'node:fs/promises';
import { resolve } from 'node:path';
import { explain, misuse, VdmountError } from '../disk/error.js';
import type { Progress } from '../disk/report.js';
import { printable } from '../disk/text.js';
import { SECTOR } from '../disk/units.js';
import { dirtyRanges, findBitmap, isEnabled, readBitmaps } from '../formats/qcow2/metadata/bitmaps.js';
import { createQcow2 } from '../formats/qcow2/create/empty.js';
import { setBitmaps, withRanges } from '../formats/qcow2/edit/bitmaps.js';
import { Rewrite } from '../formats/qcow2/edit/rewrite.js';
import type { ImageOptions } from '../options/image.js';
import { newFile } from '../stack/files/new-file.js';
import { withSession, type Session } from '../stack/session.js';
import { openQcow2Layer, qcow2At } from '../stack/open/writable.js';
import { openBacking, type Backing } from './backing.js';
import { copyRanges, type Range } from './copy.js';
import type { JobOptions } from './job.js';
import { openLocalQcow2, type LocalQcow2 } from './local-qcow2.js';

interface BackupJob {
  image: string;
  target: string;
  /** The backup that was made when the bitmap was last cleared. Without it, the whole disk is copied. */
  previous?: Backing;
}

interface Planned {
  image: LocalQcow2;
  target: string;
  copy(progress?: Progress): Promise<void>;
  publish(): Promise<void>;
}

async function plan(session: Session, job: BackupJob, name: string, options: ImageOptions): Promise<Planned> {
  const image = await openLocalQcow2(session, job.image, options);
  const path = resolve(job.target);
  try {
    const source = (await openQcow2Layer(session, image.target, image.file)).disk;
    const { header } = source.store;
    const bitmap = findBitmap(await readBitmaps(image.file, header), name, header);
    if (!isEnabled(bitmap))
      throw new VdmountError(
        'EINVAL',
        `the bitmap ${printable(name)} is disabled, so it may have missed changes`,
      );
    if (await lstat(path).catch(() => undefined)) {
      throw new VdmountError('EEXIST', 'the file exists, and a backup never replaces one', {
        image: printable(path),
      });
    }
    const previous = job.previous && (await openBacking(session, path, job.previous, { disk: options.disk }));
    const { size } = source;
    const { file, publish } = await newFile(session, path);
    const state = { ...previous?.state, size: size % SECTOR === 0 ? undefined : size };
    await createQcow2(file, { size, backing: previous?.backing, state });
    const { disk } = await openQcow2Layer(session, qcow2At(path), file, {
      writeback: true,
      parent: async () => previous!.layer,
    });
    const changed = {
      async *[Symbol.asyncIterator](): AsyncIterator<Range> {
        if (!previous) return yield [0, size];
        for await (const [start, end] of dirtyRanges(image.file, header, bitmap))
          yield [start, Math.min(size, end)];
      },
    };
    async function copy(progress?: Progress): Promise<void> {
      await copyRanges(source, disk, changed, { signal: session.signal, progress });
      await disk.close();
      await file.flush();
    }
    return { image, target: path, copy, publish };
  } catch (error) {
    throw explain(error, { image: image.label });
  }
}

export function backup(name: string, jobs: BackupJob[], options: JobOptions = {}): Promise<void> {
  if (new Set(jobs.map(({ target }) => resolve(target))).size < jobs.length)
    throw misuse('two images have the same target');
  return withSession(options, async (session) => {
    const planned: Planned[] = [];
    for (const job of jobs) planned.push(await plan(session, job, name, options));
    for (const { copy } of planned) await copy(options.progress);

    const drafts: Rewrite[] = [];
    const published: string[] = [];
    try {
      for (const { image } of planned) {
        const draft = await Rewrite.begin(image.file, await image.headers(), { signal: session.signal });
        drafts.push(draft);
        const bitmaps = await readBitmaps(image.file, draft.header);
        const bitmap = findBitmap(bitmaps, name);
        await setBitmaps(draft, bitmaps.with(bitmaps.indexOf(bitmap), await withRanges(draft, bitmap)));
        await draft.prepare();
      }
      for (const { target, publish } of planned) {
        await publish();
        published.push(target);
      }
      for (const draft of drafts) await draft.switchOver();
    } catch (error) {
      const undone = await Promise.allSettled(drafts.map((draft) => draft.abandon()));
      // If a bitmap may be left cleared, the target is the only record of what it said.
      if (undone.every(({ status }) => status === 'fulfilled'))
        for (const path of published) await rm(path, { force: true });
      throw error;
    }
    for (const draft of drafts) await draft.tidy();
  });
}
