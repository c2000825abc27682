// The data tracks that a cue sheet lists, in the files that it names.
import type { Disk } from '../../disk/disk.js';
import { damaged, hasCode, unsupported } from '../../base/error.js';
import { printable } from '../../base/text.js';
import type { Opener } from '../format.js';
import { noteDamage } from '../../wrappers/opener.js';
import { openTrackFile } from './files.js';
import { AUDIO_CD, objectionToStride, type AbsentTrack, type ListedTrack, type Listing } from './listing.js';
import type { Sheet, SheetFile, SheetTrack } from './sheet.js';

/** MOTOROLA is the byte order of the file's audio alone. */
const DATA_TYPES = ['BINARY', 'MOTOROLA'];

/** Nothing unless the sheet gives the length of all that lies between. */
function distanceBefore({ tracks }: Sheet, index: number): number | undefined {
  let distance = tracks[index]!.pause;
  for (let before = index - 1; distance !== undefined && tracks[before]?.audio; before--) {
    const { start, end, stride, pause } = tracks[before]!;
    distance =
      end === undefined || pause === undefined ? undefined : distance + pause + (end - start) / stride;
  }
  return distance;
}

async function trackIn(file: Disk, sheet: Sheet, listed: SheetTrack): Promise<ListedTrack | AbsentTrack> {
  const { number, mode, start, stride, pregap, end = file.size } = listed;
  const name = printable(listed.file.name.text);
  const absent = (reason: string): AbsentTrack => ({ number, error: damaged(reason) });
  const stored = { number, file, start, stride, sectors: Math.floor((end - start) / stride) };
  if (start + stride > file.size)
    return absent(`track ${number} lies past the end of ${name}, which may be truncated`);
  if (stored.sectors < 1) return absent(`track ${number} is empty`);
  const objection = await objectionToStride(stored);
  if (objection) return absent(`the cue sheet gives track ${number} as ${mode}, but ${name} ${objection}`);
  const index = sheet.tracks.indexOf(listed);
  return {
    ...{ stored, mode, pregap, distance: distanceBefore(sheet, index) },
    followsAudio: sheet.tracks[index - 1]?.audio,
    precedesAudio: sheet.tracks[index + 1]?.audio,
    isCut: (end - start) % stride !== 0,
  };
}

/** `own` is the file that was named, if that was not the sheet. */
export async function listSheet(opener: Opener, sheet: Sheet, own?: SheetFile): Promise<Listing> {
  const data = sheet.tracks.filter(({ audio }) => !audio);
  if (data.length === 0) throw unsupported(AUDIO_CD);
  if (own && !data.some(({ file }) => file === own))
    throw unsupported("this file holds only audio tracks: name the disc's cue sheet to see its data track");

  const only = new Set(sheet.tracks.map(({ file }) => file)).size === 1;
  const files = new Map<SheetFile, Disk>(own && [[own, opener.file]]);
  async function openTrack(listed: SheetTrack): Promise<ListedTrack | AbsentTrack> {
    const { file, number } = listed;
    if (!DATA_TYPES.includes(file.type)) {
      const reason = `data track ${number} is listed in a file of type ${file.type}, which holds only sound`;
      return { number, error: unsupported(reason) };
    }
    try {
      if (!files.has(file)) files.set(file, await openTrackFile(opener, file, only));
    } catch (error) {
      if (hasCode(error, 'ENOENT', 'EPERM', 'EACCES')) return { number, error };
      throw error;
    }
    return trackIn(files.get(file)!, sheet, listed);
  }

  const tracks = [];
  for (const listed of data) tracks.push({ ...(await openTrack(listed)), aside: own && listed.file !== own });
  for (const [listed, { size }] of files) {
    const { number, start } = sheet.tracks.findLast(({ file }) => file === listed)!;
    if (start >= size)
      noteDamage(opener, `${printable(listed.name.text)} ends before track ${number}, and may be truncated`);
  }
  return { tracks, audioTracks: sheet.tracks.length - data.length, facts: sheet.facts };
}
