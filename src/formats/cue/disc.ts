// The data tracks of a disc, whether a sheet was named or a file of sectors.
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { printable } from '../../base/text.js';
import { chooseDisk } from '../choose-disk.js';
import type { Image, Opener } from '../format.js';
import { noteDamage } from '../../wrappers/opener.js';
import { noteDoubt } from '../../wrappers/candidate.js';
import { sampleOf } from '../../disk/sample.js';
import { findDataTrack, hasVolume, withoutAudio } from './bare.js';
import { openTrackFile, sheetBeside } from './files.js';
import {
  addressOf,
  hasSync,
  HEADERLESS_SECTOR,
  MAX_SHEET_SIZE,
  RAW_SECTOR,
  SECTORS_A_SECOND,
  USER_DATA,
} from './layout.js';
import { isSheet } from './probe.js';
import { parseSheet, type Sheet, type SheetFile, type SheetTrack } from './sheet.js';
import { sampleSectors, storedSector, type Track } from './track.js';

export interface Disc extends Pick<Image, 'facts' | 'variant' | 'severalDisks' | 'unchosen'> {
  /** The one to show. */
  track: Track;
  /** Opens the data tracks before it. */
  earlier(): Promise<Track[]>;
}

/** A sheet without INDEX 00 leaves the pause before an audio track at the end of the data track. */
const LONGEST_PAUSE = 5 * SECTORS_A_SECOND;

/** What speaks against the track's size of sector. A sheet that is wrong about it would give shifted bytes. */
async function objectionToStride(track: Track): Promise<string | undefined> {
  const { file, start, stride, sectors } = track;
  if (stride >= RAW_SECTOR) {
    // The first sector has its sync pattern under any size.
    const samples = [await storedSector(track, 1), ...(await sampleSectors(track))];
    const synced = samples.filter((stored) => hasSync(stored)).length;
    return synced > Number(sectors > 1) ? undefined : 'has no such sectors there';
  }
  if (hasSync(await storedSector(track, 0))) return 'has whole sectors there, as in MODE1/2352';
  const other = stride === USER_DATA ? HEADERLESS_SECTOR : USER_DATA;
  if ((await hasVolume(file, start, stride)) || !(await hasVolume(file, start, other))) return undefined;
  return `has sectors of ${other} bytes there`;
}

async function placeTrack(opener: Opener, sheet: Sheet, listed: SheetTrack, file: Disk): Promise<Track> {
  const { number, start, stride, end = file.size } = listed;
  const name = printable(listed.file.name.text);
  const track = { number, file, start, stride, sectors: Math.floor((end - start) / stride) };
  if (start + stride > file.size)
    throw damaged(`track ${number} lies past the end of ${name}, which may be truncated`);
  if (track.sectors < 1) throw damaged(`track ${number} is empty`);
  const objection = await objectionToStride(track);
  if (objection)
    throw damaged(`the cue sheet gives track ${number} as ${listed.mode}, but ${name} ${objection}`);

  const last = sheet.tracks.findLast((other) => other.file === listed.file)!;
  if (last.start >= file.size)
    noteDamage(opener, `${name} ends before track ${last.number}, and may be truncated`);
  else if ((end - start) % stride !== 0)
    noteDamage(opener, `${name} ends within a sector, and may be truncated`);

  const next = sheet.tracks[sheet.tracks.indexOf(listed) + 1];
  if (stride < RAW_SECTOR || !next?.audio || next.start !== listed.end || end > file.size) return track;
  const pause = track.sectors - (await withoutAudio(track)).sectors;
  if (pause === 0 || pause > LONGEST_PAUSE) return track;
  noteDoubt(opener, `the last ${pause} sectors of track ${number} hold no data, and are taken for a pause`);
  return { ...track, sectors: track.sectors - pause };
}

/** `own` is the file that was named, if that was not the sheet. */
async function discOfSheet(opener: Opener, sheet: Sheet, own?: SheetFile): Promise<Disc> {
  const data = sheet.tracks.filter(({ audio }) => !audio);
  if (data.length === 0) throw unsupported('this is an audio CD, which has no data track to show as a disk');
  const offered = data.filter(({ file }) => !own || file === own);
  if (offered.length === 0)
    throw unsupported("this file holds only audio tracks: name the disc's cue sheet to see its data track");

  const only = new Set(sheet.tracks.map(({ file }) => file)).size === 1;
  const files = new Map<SheetFile, Disk>(own && [[own, opener.file]]);
  async function openTrack(listed: SheetTrack): Promise<Track> {
    const { file, number } = listed;
    if (file.type !== 'BINARY')
      throw unsupported(
        `data track ${number} is listed in a file of type ${file.type}, which holds only sound`,
      );
    if (!files.has(file)) files.set(file, await openTrackFile(opener, file, only));
    return placeTrack(opener, sheet, listed, files.get(file)!);
  }

  const { index, facts, unchosen } = chooseDisk(
    opener,
    offered.map(({ number }) => `track ${number}`),
  );
  const chosen = offered[index]!;
  const track = await openTrack(chosen);
  const audio = sheet.tracks.length - data.length;
  if (audio > 0) {
    facts.push(['Audio tracks', `${audio}, left out`]);
    const leftOut = audio === 1 ? 'its audio track is left out' : `its ${audio} audio tracks are left out`;
    opener.log.warn({}, `${opener.label}: showing data track ${track.number}; ${leftOut}`);
  }
  return {
    track,
    variant: chosen.mode,
    facts: [...sheet.facts, ...facts],
    severalDisks: offered.length > 1,
    unchosen,
    async earlier() {
      const tracks = [];
      for (const listed of data.slice(0, data.indexOf(chosen))) tracks.push(await openTrack(listed));
      return tracks;
    },
  };
}

async function discOfSectors(opener: Opener): Promise<Disc> {
  const { file } = opener;
  const track = await findDataTrack(file);
  if (!track) throw unsupported('it is neither a cue sheet nor a row of data sectors from a CD');
  chooseDisk(opener, ['its data track']);
  const first = await storedSector(track, 0);
  const leftOut = Math.floor(file.size / track.stride) - track.sectors;
  const startsLater = hasSync(first) && addressOf(first) > 0;
  const doubts = [
    leftOut > 0 && `${leftOut} of its sectors are taken for audio or a pause, and left out`,
    startsLater && 'it is a later track of its disc, and any pregap is shown with it',
  ].filter(Boolean);
  if (doubts.length > 0) noteDoubt(opener, `no cue sheet was found for it; ${doubts.join('; ')}`);
  if (file.size % track.stride !== 0) noteDamage(opener, 'it ends within a sector, and may be truncated');
  return { track, variant: `${track.stride}-byte sectors, without a cue sheet`, earlier: async () => [] };
}

export async function openDisc(opener: Opener): Promise<Disc> {
  const { file, name } = opener;
  if (isSheet(await sampleOf(file, name)))
    return discOfSheet(opener, parseSheet(await readBytes(file, 0, file.size, 'the cue sheet')));
  const beside = await sheetBeside(opener, (path) => opener.peek(path, MAX_SHEET_SIZE));
  if (!beside) return discOfSectors(opener);
  const disc = await discOfSheet(opener, beside.sheet, beside.own);
  return { ...disc, facts: [['Cue sheet', beside.name], ...disc.facts!] };
}
