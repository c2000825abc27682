// A disc's data tracks as a cue sheet or Nero's index lists them, before their sectors have had their say.
import type { Image } from '../format.js';
import { readPadded } from '../../disk/io.js';
import { hasMagic } from '../../disk/sample.js';
import { dataIn } from './addresses.js';
import { FIRST_DESCRIPTOR, hasSync, HEADERLESS_SECTOR, RAW_SECTOR, SUBHEADER, USER_DATA } from './layout.js';
import { storedSector, type Track } from './track.js';

export interface ListedTrack {
  /** From its INDEX 01 on. */
  stored: Track;
  /** For people. */
  mode: string;
  /** How many sectors before it in its file are its pregap. */
  pregap: number;
  /** How many sectors of the disc lie between the data track before it and its start, if that is listed. */
  distance?: number;
  /** Whether an audio track is listed before it, with no data track between. */
  followsAudio?: boolean;
  precedesAudio?: boolean;
  /** Set if only the end of its file ends it, and that comes within a sector. */
  isCut?: boolean;
  /** Set if another file than its own was named, so that --disk does not count it. */
  aside?: boolean;
}

/** A data track that the image lists, and does not hold. */
export interface AbsentTrack extends Pick<ListedTrack, 'aside'> {
  number: number;
  error: unknown;
}

export interface Listing extends Pick<Image, 'facts'> {
  tracks: (ListedTrack | AbsentTrack)[];
  audioTracks: number;
  /** Set if nothing lists the tracks, so that the one given is all of a file. */
  isBare?: boolean;
}

export const AUDIO_CD = 'this is an audio CD, which has no data track to show as a disk';

export const isAbsent = (track: object): track is AbsentTrack => 'error' in track;

/** Whether a volume starts the track, if its sectors are plain or headerless ones. */
export async function hasVolume({ file, start, stride }: Track): Promise<boolean> {
  const descriptor = Buffer.alloc(8);
  const dataAt = stride === HEADERLESS_SECTOR ? SUBHEADER.size : 0;
  await readPadded(file, descriptor, start + FIRST_DESCRIPTOR * stride + dataAt);
  return ['CD001', 'CD-I ', 'BEA01'].some((standard) => hasMagic(descriptor, standard, 1));
}

/** What speaks against the track's size of sector. A list that is wrong about it would give shifted bytes. */
export async function objectionToStride(track: Track): Promise<string | undefined> {
  const { stride } = track;
  if (stride >= RAW_SECTOR) return (await dataIn(track)).length > 0 ? undefined : 'has no such sectors there';
  const asWhole = { ...track, stride: RAW_SECTOR };
  // The first sector may be blank.
  for (const index of track.sectors > 2 ? [0, 1] : [0])
    if (hasSync(await storedSector(asWhole, index))) return 'has whole sectors there, as in MODE1/2352';
  const other = stride === USER_DATA ? HEADERLESS_SECTOR : USER_DATA;
  if ((await hasVolume(track)) || !(await hasVolume({ ...track, stride: other }))) return undefined;
  return `has sectors of ${other} bytes there`;
}
