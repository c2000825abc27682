// All the files of an archive or a folder that are disks, or may hold some. It asks what `disks.ts` asks, but where
// that settles for the likeliest, this must miss none.
import { posix } from 'node:path';
import { throwIfServerFailed } from '../../base/error.js';
import { innerName } from '../../wrappers/compressed/probe.js';
import { isFloppySize } from '../../volumes/floppy.js';
import { contentOf } from './content.js';
import { featureless, survey, type ListedDisk, type SurveyedFile } from './disks.js';
import type { OpenArchive } from './index.js';
import { referencesAmong } from './references.js';
import { isBootFile, takeContent, weighNames } from './weigh.js';

/** Of the files whose names say nothing, the largest first. */
const MOST_LOOKS = 4096;
/** The media of emulators, also those that we cannot read. `--disk` does not count them, as its numbers are stored. */
const MEDIA_NAME =
  /\.(st|msa|stx|hdf|dms|ipf|xdf|hdm|hdi|fdi|nhd|d88|d64|d71|d81|g64|atr|ssd|dsd|trd|2mg|woz|dc42|imd|td0|cqm|hfe|scp|86f|nrg|mdf|toast|chd)$/i;

export interface AllDisks {
  disks: ListedDisk[];
  /** Files that may well have been meant as disks, each with what speaks against it. */
  doubtful: [path: string, reason: unknown][];
}

const isNamedDisk = ({ kind }: SurveyedFile): boolean => kind === 'raw' || kind === 'removable';

async function lookInto(archive: OpenArchive, file: SurveyedFile): Promise<void> {
  const content = await contentOf(await archive.look(file.path), file.path);
  takeContent(file, content);
  if (file.kind === 'unknown' && isFloppySize(content.size ?? 0)) file.kind = 'removable';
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
  const doubtful: AllDisks['doubtful'] = named
    .filter(({ kind, path }) => kind === 'other' && !isBootFile(path))
    .map(({ path }) => [path, 'it is named as a disk, but is another kind of file, or is not whole sectors']);
  for (const file of unknown) {
    await lookInto(archive, file).catch((error: unknown) => {
      throwIfServerFailed(error);
      file.kind = 'other';
      doubtful.push([file.path, error]);
    });
    await archive.pause();
  }
  const found = files.filter(({ kind }) => kind !== 'other' && kind !== 'unknown');
  const disks = found.length === 0 && isNamed ? featureless(archive, surveyed) : found;
  const { parts } = await referencesAmong(archive, disks, Infinity);
  return {
    disks: disks.filter(({ path }) => !parts.has(path)),
    doubtful: doubtful.filter(([path]) => !parts.has(path)),
  };
}
