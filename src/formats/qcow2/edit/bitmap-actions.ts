// What `vdmount bitmap` does to a list of bitmaps, whether or not the image is mounted.
import { VdmountError } from '../../../base/error.js';
import { printable } from '../../../base/text.js';
import { withBackupMark } from '../metadata/backup-marks.js';
import { dirtyRanges, findBitmap, type Bitmap } from '../metadata/bitmaps.js';
import { BITMAP_FLAG } from '../layout.js';
import { newBitmap, withRanges, type Ranges } from './bitmaps.js';
import type { Draft } from './draft.js';

export type BitmapAction =
  { kind: 'add' | 'remove' | 'clear' | 'enable' | 'disable' } | { kind: 'merge'; source: string };

export interface BitmapChange {
  name: string;
  actions: BitmapAction[];
  /** Bytes of the disk to a bit, for `add`. */
  granularity?: number;
  /** What a bitmap to merge has noted, if it is in another image. */
  rangesElsewhere?(source: string): Promise<Ranges>;
}

/** Does the actions in order, and returns the new list. */
export async function applyBitmapChange(
  draft: Draft,
  bitmaps: Bitmap[],
  { name, actions, granularity, rangesElsewhere }: BitmapChange,
): Promise<Bitmap[]> {
  const { file, header } = draft;

  async function changed(action: BitmapAction, bitmap: Bitmap): Promise<Bitmap> {
    if (action.kind === 'enable') return { ...bitmap, flags: bitmap.flags | BITMAP_FLAG.auto };
    if (action.kind === 'disable') return { ...bitmap, flags: bitmap.flags & ~BITMAP_FLAG.auto };
    if (action.kind !== 'merge') return withRanges(draft, bitmap);
    const added = rangesElsewhere
      ? await rangesElsewhere(action.source)
      : dirtyRanges(file, header, findBitmap(bitmaps, action.source, header));
    return withRanges(draft, bitmap, dirtyRanges(file, header, bitmap), added);
  }

  for (const action of actions) {
    if (action.kind === 'add') {
      if (bitmaps.some((other) => other.name === name))
        throw new VdmountError('EEXIST', `the bitmap ${printable(name)} exists already`);
      bitmaps = [...bitmaps, await newBitmap(draft, name, granularity)];
    } else if (action.kind === 'remove') {
      bitmaps = bitmaps.toSpliced(bitmaps.indexOf(findBitmap(bitmaps, name)), 1);
    } else {
      const bitmap = findBitmap(bitmaps, name, header);
      bitmaps = bitmaps.with(bitmaps.indexOf(bitmap), await changed(action, bitmap));
    }
  }
  if (actions.some(({ kind }) => kind !== 'merge')) draft.header = withBackupMark(draft.header, name);
  return bitmaps;
}
