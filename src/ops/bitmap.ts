import { VdmountError } from '../disk/error.js';
import { printable } from '../disk/text.js';
import { dirtyRanges, findBitmap, readBitmaps, type Bitmap } from '../formats/qcow2/metadata/bitmaps.js';
import { withBackupMark } from '../formats/qcow2/metadata/backup-marks.js';
import { newBitmap, setBitmaps, withRanges } from '../formats/qcow2/edit/bitmaps.js';
import { BITMAP_FLAG } from '../formats/qcow2/layout.js';
import type { Rewrite } from '../formats/qcow2/edit/rewrite.js';
import { samePlace } from '../stack/files/same-file.js';
import { namedTarget } from '../stack/open/layer.js';
import type { OpenOptions, Session } from '../stack/session.js';
import type { Range } from './copy.js';
import { editQcow2, readQcow2 } from './local-qcow2.js';

export type BitmapAction =
  { kind: 'add' | 'remove' | 'clear' | 'enable' | 'disable' } | { kind: 'merge'; source: string };

export interface BitmapOptions extends OpenOptions {
  /** Bytes of the disk to a bit, for `add`. */
  granularity?: number;
  /** The image that holds the bitmaps to merge, if it is another. */
  sourceFile?: string;
}

async function rangesElsewhere(
  session: Session,
  name: string,
  source: string,
  size: number,
): Promise<AsyncIterable<Range>> {
  return readQcow2(session, namedTarget(session, name), async (file, header) => {
    if (header.size !== size)
      throw new VdmountError('EINVAL', 'its disk has another size, so its bitmaps cannot be merged');
    return dirtyRanges(file, header, findBitmap(await readBitmaps(file, header), source, header));
  });
}

/** Does the actions in order: all of them, or none. */
export function changeBitmap(
  image: string,
  name: string,
  actions: BitmapAction[],
  options: BitmapOptions = {},
): Promise<void> {
  return editQcow2(image, options, async (draft: Rewrite, session) => {
    const { file, header } = draft;
    const { sourceFile = image } = options;
    const elsewhere = !(await samePlace(
      namedTarget(session, sourceFile).location,
      namedTarget(session, image).location,
    ));
    let bitmaps = await readBitmaps(file, header);

    async function changed(action: BitmapAction, bitmap: Bitmap): Promise<Bitmap> {
      if (action.kind === 'enable') return { ...bitmap, flags: bitmap.flags | BITMAP_FLAG.auto };
      if (action.kind === 'disable') return { ...bitmap, flags: bitmap.flags & ~BITMAP_FLAG.auto };
      if (action.kind !== 'merge') return withRanges(draft, bitmap);
      const added = elsewhere
        ? await rangesElsewhere(session, sourceFile, action.source, header.size)
        : dirtyRanges(file, header, findBitmap(bitmaps, action.source, header));
      return withRanges(draft, bitmap, dirtyRanges(file, header, bitmap), added);
    }

    for (const action of actions) {
      if (action.kind === 'add') {
        if (bitmaps.some((other) => other.name === name))
          throw new VdmountError('EEXIST', `the bitmap ${printable(name)} exists already`);
        bitmaps.push(await newBitmap(draft, name, options.granularity));
      } else if (action.kind === 'remove') {
        bitmaps = bitmaps.toSpliced(bitmaps.indexOf(findBitmap(bitmaps, name)), 1);
      } else {
        const bitmap = findBitmap(bitmaps, name, header);
        bitmaps[bitmaps.indexOf(bitmap)] = await changed(action, bitmap);
      }
    }
    await setBitmaps(draft, bitmaps);
    if (actions.some(({ kind }) => kind !== 'merge')) draft.header = withBackupMark(draft.header, name);
  });
}
