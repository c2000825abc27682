// From Windows 7 on, BitLocker's boot sector has a GUID, and after it the offsets of the metadata.
import { guidBytes } from '../../base/guid.js';

const WHOLE = guidBytes('4967d63b-2e29-4ad8-8399-f6a339e3d001');
const USED_SPACE_ONLY = guidBytes('92a84d3b-dd80-4d0e-9e4e-b1e3284eaed8');
/** On a fixed disk, and on To Go, which poses as FAT32. */
const PLACES = [160, 424];

export function bitLockerMarkIn(boot: Buffer): { end: number; isUsedSpaceOnly: boolean } | undefined {
  for (const at of PLACES) {
    const guid = boot.subarray(at, at + WHOLE.length);
    const isUsedSpaceOnly = guid.equals(USED_SPACE_ONLY);
    if (isUsedSpaceOnly || guid.equals(WHOLE)) return { end: at + guid.length, isUsedSpaceOnly };
  }
  return undefined;
}
