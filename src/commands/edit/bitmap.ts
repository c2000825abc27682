import type { Disk } from '../../disk/disk.js';
import { VdmountError } from '../../base/error.js';
import { alignUp, SECTOR } from '../../base/units.js';
import { applyBitmapChange, type BitmapAction } from '../../formats/qcow2/edit/bitmap-actions.js';
import { setBitmaps } from '../../formats/qcow2/edit/bitmaps.js';
import { dirtyRanges, findBitmap, readBitmaps } from '../../formats/qcow2/metadata/bitmaps.js';
import { readHeader, type Header } from '../../formats/qcow2/metadata/header.js';
import type { RunningMount } from '../../daemon/jobs/running-mount.js';
import { samePlace } from '../../open/files/same-file.js';
import { namedTarget } from '../../open/target.js';
import { withSession, type OpenOptions, type Session } from '../../open/session.js';
import type { Range } from '../copy.js';
import { openLocalQcow2, readQcow2 } from './local-qcow2.js';
import { noteDiskUntouched, refuseOtherBase } from './untouched-disk.js';
import { findMount, takeInstant } from '../mounts.js';

const RANGES_PER_CALL = 4096;

export interface BitmapOptions extends OpenOptions {
  /** Bytes of the disk to a bit, for `add`. */
  granularity?: number;
  /** The image or the mount that holds the bitmaps to merge, if it is another. */
  sourceFile?: string;
}

/** What the bitmap `source` of another image has noted. `size` is that of the disk that it is merged into. */
async function bitmapElsewhere(
  session: Session,
  image: string,
  source: string,
  size: number,
): Promise<{ granularityBits: number; ranges: AsyncIterable<Range> }> {
  async function read(file: Disk, header: Header): ReturnType<typeof bitmapElsewhere> {
    if (header.size !== size)
      throw new VdmountError('EINVAL', 'its disk has another size, so its bitmaps cannot be merged');
    const bitmap = findBitmap(await readBitmaps(file, header), source, header);
    return { granularityBits: bitmap.granularityBits, ranges: dirtyRanges(file, header, bitmap) };
  }
  const mount = await findMount(session, image, {}, { command: `bitmap --merge ${source}` });
  if (!mount) return readQcow2(session, namedTarget(session, image), read);
  await takeInstant([mount], { bitmaps: [source] });
  const { file } = (await mount.open()).layer;
  return read(file, (await readHeader(file)).header);
}

/** The mount reads no file for us, so it is told what the other image's bitmaps have noted. */
async function sendSources(
  session: Session,
  mount: RunningMount,
  image: string,
  actions: BitmapAction[],
): Promise<void> {
  const size = alignUp((await mount.open()).layer.disk.size, SECTOR);
  for (const source of new Set(actions.flatMap((action) => (action.kind === 'merge' ? action.source : [])))) {
    const { granularityBits, ranges } = await bitmapElsewhere(session, image, source, size);
    const batch: Range[] = [];
    const send = (): Promise<void> =>
      mount.call('addRanges', { source, granularityBits, ranges: batch.splice(0) });
    for await (const range of ranges) if (batch.push(range) === RANGES_PER_CALL) await send();
    await send();
  }
}

/** Does the actions in order: all of them, or none. */
export function changeBitmap(
  image: string,
  name: string,
  actions: BitmapAction[],
  options: BitmapOptions = {},
): Promise<void> {
  return withSession(options, async (session) => {
    const { sourceFile = image, granularity } = options;
    const elsewhere =
      sourceFile !== image &&
      !(await samePlace(namedTarget(session, sourceFile).location, namedTarget(session, image).location));
    const words = actions.map((action) =>
      action.kind === 'merge' ? `--merge ${action.source}` : `--${action.kind}`,
    );
    const mount = await findMount(session, image, options, { command: `bitmap ${words.join(' ')} ${name}` });
    if (mount) {
      if (elsewhere) await sendSources(session, mount, sourceFile, actions);
      return mount.call('changeBitmap', { name, actions, granularity });
    }
    const opened = await openLocalQcow2(session, image, options);
    await refuseOtherBase(session, image, options);
    await opened.edit(async (draft) => {
      const { file, header } = draft;
      const rangesElsewhere = async (source: string): Promise<AsyncIterable<Range>> =>
        (await bitmapElsewhere(session, sourceFile, source, header.size)).ranges;
      const change = { name, actions, granularity, ...(elsewhere && { rangesElsewhere }) };
      await setBitmaps(draft, await applyBitmapChange(draft, await readBitmaps(file, header), change));
    });
    await noteDiskUntouched(opened);
  });
}
