// A file of sectors with no sheet. Its data track has to be found from the sectors themselves.
import type { Disk } from '../../disk/disk.js';
import { readPadded } from '../../disk/io.js';
import { hasMagic } from '../../disk/sample.js';
import {
  addressOf,
  FIRST_DESCRIPTOR,
  hasSync,
  HEADERLESS_SECTOR,
  RAW_SECTOR,
  RAW_WITH_SUBCHANNELS,
  SUBHEADER,
} from './layout.js';
import { storedSector, visitSectors, type Track } from './track.js';

/** So many sectors in a row without a sync pattern are audio. Fewer may be damage. */
const WINDOW = 16;

function wholeFile(file: Disk, stride: number): Track {
  return { number: 1, file, start: 0, sectors: Math.floor(file.size / stride), stride };
}

/** The data sectors among the few from `first` on. */
async function dataSectorsAt(track: Track, first: number): Promise<number[]> {
  const found: number[] = [];
  await visitSectors(track, first, Math.min(WINDOW, track.sectors - first), (stored, index) => {
    if (hasSync(stored)) found.push(index);
  });
  return found;
}

/** The data sector at which data turns into audio, between `data` and `audio`, in either order. */
async function edgeBetween(track: Track, data: number, audio: number): Promise<number> {
  while (Math.abs(audio - data) > 1) {
    const middle = Math.floor((data + audio) / 2);
    if ((await dataSectorsAt(track, middle)).length > 0) data = middle;
    else audio = middle;
  }
  return (await dataSectorsAt(track, data))[0]!;
}

/** `track` without the audio at its end. Its first sector holds data. */
export async function withoutAudio(track: Track): Promise<Track> {
  const last = track.sectors - 1;
  if (hasSync(await storedSector(track, last))) return track;
  return { ...track, sectors: (await edgeBetween(track, 0, last)) + 1 };
}

/** Whether a volume starts at `start`, if the sectors are plain or headerless ones of this size. */
export async function hasVolume(file: Disk, start: number, stride: number): Promise<boolean> {
  const descriptor = Buffer.alloc(8);
  const dataAt = stride === HEADERLESS_SECTOR ? SUBHEADER.size : 0;
  await readPadded(file, descriptor, start + FIRST_DESCRIPTOR * stride + dataAt);
  return ['CD001', 'CD-I ', 'BEA01'].some((standard) => hasMagic(descriptor, standard, 1));
}

/** The data sectors that the file starts or ends with. */
export async function findDataTrack(file: Disk): Promise<Track | undefined> {
  for (const stride of [RAW_SECTOR, RAW_WITH_SUBCHANNELS]) {
    const all = wholeFile(file, stride);
    if (all.sectors === 0) continue;
    const atStart = await dataSectorsAt(all, 0);
    if (atStart.length >= Math.min(2, all.sectors)) {
      // A dump may include the pregap before the disc's sector 0.
      const pregap = atStart[0] === 0 ? Math.max(0, -addressOf(await storedSector(all, 0))) : 0;
      const confirmed = pregap > 0 && pregap < all.sectors && (await startsDisc(all, pregap));
      return withoutAudio(confirmed ? from(all, pregap) : all);
    }
    const atEnd = await dataSectorsAt(all, Math.max(0, all.sectors - WINDOW));
    if (atEnd.length >= 2) return from(all, await edgeBetween(all, atEnd[0]!, 0));
  }
  return (await hasVolume(file, 0, HEADERLESS_SECTOR)) ? wholeFile(file, HEADERLESS_SECTOR) : undefined;
}

function from(track: Track, first: number): Track {
  return { ...track, start: track.start + first * track.stride, sectors: track.sectors - first };
}

/** Whether a sector says that it is the disc's sector 0. */
async function startsDisc(track: Track, index: number): Promise<boolean> {
  const stored = await storedSector(track, index);
  return hasSync(stored) && addressOf(stored) === 0;
}
