// A look at a file in an archive, to tell what it is, without the pass that opening it may need.
import { allData, type Disk } from '../../disk/disk.js';
import { KiB, MiB } from '../../base/units.js';
import type { ArchiveFile } from '../../wrappers/wrapper.js';

/** Enough for a signature, a partition table or an ISO's descriptors. */
const FIRST_LOOK = 128 * KiB;
/** Enough for the name of a VHDX's parent. */
const LONGEST_LOOK = 8 * MiB;

/**
 * Past its first megabytes, the preview of a compressed file reads as zeros, so none of it may ever be shown.
 * `openInPlace` is for a file that needs no pass.
 */
export async function previewOf(
  file: ArchiveFile,
  openInPlace: () => Promise<Disk>,
): Promise<Disk | undefined> {
  if (!file.head) return openInPlace();
  const first = await file.head(FIRST_LOOK);
  if (!first) return undefined;
  let head = Promise.resolve(first);
  let asked = FIRST_LOOK;
  return {
    size: file.size,
    async read(into, offset) {
      const end = offset + into.length;
      if (end > asked && end <= LONGEST_LOOK) {
        asked = 2 ** Math.ceil(Math.log2(end));
        head = file.head!(asked).then((longer) => longer ?? first);
      }
      (await head).subarray(offset, end).copy(into.fill(0));
    },
    extents: allData,
    close: async () => {},
  };
}
