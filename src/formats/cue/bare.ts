// A file of sectors with no sheet. Their size has to be found from the sectors themselves.
import { unsupported } from '../../base/error.js';
import type { Disk } from '../../disk/disk.js';
import { dataIn } from './addresses.js';
import { HEADERLESS_SECTOR, RAW_SECTOR, RAW_WITH_SUBCHANNELS, USER_DATA } from './layout.js';
import { hasVolume, type Listing } from './listing.js';
import type { Track } from './track.js';
import { volumeOf } from './volume.js';

function wholeFile(file: Disk, stride: number): Track {
  return { number: 1, file, start: 0, sectors: Math.floor(file.size / stride), stride };
}

/** Whether a file of plain sectors holds a volume that counts from the start of a disc, and not from its own. */
export async function isLaterSession(file: Disk): Promise<boolean> {
  return Boolean((await volumeOf(file))?.start);
}

/** All of the file, if data sectors of a CD are in it. */
export async function sectorsOf(file: Disk): Promise<Track | undefined> {
  for (const stride of [RAW_SECTOR, RAW_WITH_SUBCHANNELS]) {
    if ((await dataIn(wholeFile(file, stride))).length > 0) return wholeFile(file, stride);
  }
  const headerless = wholeFile(file, HEADERLESS_SECTOR);
  return (await hasVolume(headerless)) ? headerless : undefined;
}

export async function listBare(file: Disk): Promise<Listing> {
  const plain = wholeFile(file, USER_DATA);
  const stored = (await hasVolume(plain)) ? plain : await sectorsOf(file);
  if (!stored) throw unsupported('it is neither a cue sheet nor a row of data sectors from a CD');
  const mode = `${stored.stride}-byte sectors, without a cue sheet`;
  const isCut = file.size % stored.stride !== 0;
  return { tracks: [{ stored, mode, pregap: 0, isCut }], audioTracks: 0, isBare: true };
}
