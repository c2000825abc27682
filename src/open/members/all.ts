// All the files of an archive or a folder that are disks, or may hold some. It asks what `disks.ts` asks, but where
// that settles for the likeliest, this must miss none.
import { posix } from 'node:path';
import { throwIfServerFailed } from '../../base/error.js';
import { isFloppySize } from '../../volumes/floppy.js';
import { innerName } from '../../wrappers/compressed/probe.js';
import { contentOf } from './content.js';
import { featureless, survey, type ListedDisk, type SurveyedFile } from './disks.js';
import type { OpenArchive } from './index.js';
import { referencesAmong } from './references.js';
import { isBootFile, takeContent, weighNames } from './weigh.js';

/** Of the files whose names say nothing, the largest first, and again of those that are named as parts. */
const MOST_LOOKS = 4096;
/** The media of emulators, also those that we cannot read. `--disk` does not count them, as its numbers are stored. */
const MEDIA_NAME =
  /\.(st|msa|stx|hdf|dms|ipf|xdf|hdm|hdi|fdi|nhd|d88|d64|d71|d81|g64|atr|ssd|dsd|trd|2mg|woz|dc42|imd|td0|cqm|hfe|scp|86f|nrg|mdf|toast|chd)$/i;

export interface AllDisks {
  disks: string[];
  /** Named as parts, but like disks within. Each is one, unless opening `disks` shows that it is a part. */
  unlessUsed: string[];
  /** Files that may well have been meant as disks, each with what speaks against it. */
  doubtful: [path: string, reason: unknown][];
}

const isNamedDisk = ({ kind }: ListedDisk): boolean => kind === 'raw' || kind === 'removable';
const holdsDisk = (file: ListedDisk): boolean => isNamedDisk(file) || ['image', 'packed'].includes(file.kind);

/** Gives each file the kind of its content. Returns those that cannot be read. */
async function lookInto(archive: OpenArchive, files: SurveyedFile[]): Promise<AllDisks['doubtful']> {
  const unread: AllDisks['doubtful'] = [];
  for (const file of files) {
    try {
      const content = await contentOf(await archive.look(file.path), file.path);
      takeContent(file, content);
      if (file.kind !== 'other' && !holdsDisk(file) && isFloppySize(content.size ?? 0))
        file.kind = 'removable';
    } catch (error) {
      throwIfServerFailed(error);
      file.kind = 'other';
      unread.push([file.path, error]);
    }
    await archive.pause();
  }
  return unread;
}

/** With `isNamed`, the user has named the archive, so it is taken to hold a disk even if none shows. */
export async function allDisksIn(archive: OpenArchive, isNamed: boolean): Promise<AllDisks> {
  const surveyed = await survey(archive, MOST_LOOKS);
  const { files } = surveyed;
  for (const file of files)
    if (file.kind === 'unknown' && MEDIA_NAME.test(innerName(posix.basename(file.path))))
      file.kind = 'removable';
  const [named, unknown] = [files.filter(isNamedDisk), files.filter(({ kind }) => kind === 'unknown')];
  await weighNames(archive, surveyed);
  const misnamed: AllDisks['doubtful'] = named
    .filter(({ kind, path }) => kind === 'other' && !isBootFile(path))
    .map(({ path }) => [path, 'it is named as a disk, but is another kind of file, or is not whole sectors']);
  const unread = await lookInto(archive, unknown);
  const disks = isNamed && !files.some(holdsDisk) ? featureless(archive, surveyed) : files.filter(holdsDisk);

  const { parts } = await referencesAmong(archive, disks, Infinity);
  const standsAlone = ({ path }: ListedDisk): boolean => !parts.has(path);
  const unclaimed = surveyed.namedParts.filter(standsAlone);
  // A part that cannot be read is its disk's concern.
  await lookInto(archive, unclaimed);
  return {
    disks: disks.filter(standsAlone).map(({ path }) => path),
    unlessUsed: unclaimed.filter(holdsDisk).map(({ path }) => path),
    doubtful: [...misnamed, ...unread].filter(([path]) => !parts.has(path)),
  };
}
