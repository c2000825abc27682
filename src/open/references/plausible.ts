// Whether a file that an image names could be a disk, and is not a document or a key.
import { SECTOR } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { hasBootSignature, sampleOf } from '../../disk/sample.js';
import { RAW_SECTOR } from '../../formats/cue/layout.js';
import { wrapperNamed } from '../../formats/table.js';
import { signedAs } from '../recognise/content.js';

export const NO_DISK = "it looks like no disk, with neither an image's signature nor whole sectors";

const TRACK_NAME = /\.(bin|img|iso|mdf|raw)$/i;

export async function couldBeDisk(file: Disk, name: string): Promise<boolean> {
  if (file.size % SECTOR === 0) return true;
  const sample = await sampleOf(file, name);
  const signed = signedAs(sample);
  // An office document is a zip archive.
  if (signed && !wrapperNamed(signed)) return true;
  // Most disks have it, wherever they were cut.
  return hasBootSignature(sample.head);
}

/** Tracks have no signature, and one file may hold sectors of several sizes, so a name has to do. */
export async function couldBeTracks(file: Disk, name: string): Promise<boolean> {
  return TRACK_NAME.test(name) || file.size % RAW_SECTOR === 0 || couldBeDisk(file, name);
}
