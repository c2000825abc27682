// `convert --bitmaps`.
import { VdmountError } from '../../base/error.js';
import { newBitmap, setBitmaps, withRanges } from '../../formats/qcow2/edit/bitmaps.js';
import { rewrite } from '../../formats/qcow2/edit/rewrite.js';
import { dirtyRanges, findBitmap, flawOf } from '../../formats/qcow2/metadata/bitmaps.js';
import { HeaderStore } from '../../formats/qcow2/metadata/header-store.js';
import { readHeader } from '../../formats/qcow2/metadata/header.js';
import type { OpenLayer } from '../../open/chain.js';
import type { WritableFile } from '../../sources/file/writable-file.js';
import { bitmapsOf } from '../input.js';

/** Checks the bitmaps now, and returns what copies them into the finished image. */
export async function bitmapCopier(
  source: OpenLayer,
  skipBrokenBitmaps = false,
): Promise<(file: WritableFile) => Promise<void>> {
  const found = await bitmapsOf(source);
  if (!found) throw new VdmountError('EINVAL', 'it cannot hold bitmaps', { image: source.label });
  const bitmaps = found.bitmaps
    .filter((bitmap) => !(skipBrokenBitmaps && flawOf(bitmap, found.header)))
    .map(({ name }) => findBitmap(found.bitmaps, name, found.header));
  return async (file) => {
    if (bitmaps.length === 0) return;
    const { header, bytes } = await readHeader(file);
    await rewrite(file, new HeaderStore(file, header, bytes), async (draft) => {
      const copies = [];
      for (const bitmap of bitmaps) {
        const empty = await newBitmap(draft, bitmap.name, 2 ** bitmap.granularityBits);
        const ranges = dirtyRanges(source.file, found.header, bitmap);
        copies.push(await withRanges(draft, { ...empty, flags: bitmap.flags }, ranges));
      }
      await setBitmaps(draft, copies);
    });
  };
}
