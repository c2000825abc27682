// Where tracks start and end in their files. A list may be wrong about a pregap, or lack a session, and a bare
// file has none. The sectors' addresses and the volumes settle it.
import { addressOfTrack, dataIn, spansOf } from './addresses.js';
import {
  FIRST_DESCRIPTOR,
  LONGEST_PAUSE,
  MAX_SPANS,
  MAX_TRACKS,
  PREGAP,
  RAW_SECTOR,
  SESSION_GAPS,
} from './layout.js';
import { isAbsent, type ListedTrack, type Listing } from './listing.js';
import { BATCH, partOf, sectorOf, trackDisk, UNTOLD, visitSectors, type Track } from './track.js';
import { isPrimary, volumeOf, type IsoVolume } from './volume.js';

/** Descriptors that are looked at in one search. A disc may hold images of others as files. */
const MOST_CANDIDATES = 4;

const endOf = ({ start, sectors, stride }: Track): number => start + sectors * stride;

async function volumeIn(track: Track): Promise<IsoVolume | undefined> {
  return volumeOf(trackDisk(track, UNTOLD), await addressOfTrack(track));
}

/** The first sector, from `from` up to `to`, at which a volume starts that agrees with the sectors' addresses. */
async function findVolume(track: Track, from: number, to: number): Promise<number | undefined> {
  const starts: number[] = [];
  const end = Math.min(to + FIRST_DESCRIPTOR, track.sectors);
  for (let first = from + FIRST_DESCRIPTOR; first < end; first += BATCH) {
    await visitSectors(track, first, Math.min(BATCH, end - first), (stored, index) => {
      const sector = sectorOf(stored, track.stride);
      if ('dataAt' in sector && isPrimary(stored.subarray(sector.dataAt)))
        starts.push(index - FIRST_DESCRIPTOR);
    });
  }
  for (const start of starts.slice(0, MOST_CANDIDATES)) {
    const part = partOf(track, start);
    const [volume, address] = [await volumeIn(part), await addressOfTrack(part)];
    if (volume?.confirmed && volume.start === (address ?? volume.start)) return start;
  }
  return undefined;
}

/** By how many sectors the track starts later than is listed. `before` is the data track before it. */
async function errorOfStart({ stored, pregap, followsAudio }: ListedTrack, before?: Track): Promise<number> {
  if (await volumeIn(stored)) return 0;
  const floor = before?.file === stored.file ? before.start + before.stride : 0;
  const earliest = Math.ceil((floor - stored.start) / stored.stride);
  const address = await addressOfTrack(stored);
  if (before && !followsAudio) {
    // A track that goes on where the last one ends, as on a Video CD, starts no session.
    const gap = (address ?? NaN) - ((await addressOfTrack(before)) ?? NaN) - before.sectors;
    if (Number.isNaN(gap) || Math.abs(gap) <= PREGAP) return 0;
  } else if (address !== undefined && !followsAudio && -address >= earliest && -address < stored.sectors) {
    // The first track's pregap may be longer than usual, and reach past sector 0.
    const isLongPregap = address > 0 && address <= pregap && address !== PREGAP;
    if (!isLongPregap && (await addressOfTrack(partOf(stored, -address))) === 0) return -address;
  }
  return (await findVolume(stored, Math.max(earliest, -LONGEST_PAUSE), LONGEST_PAUSE)) ?? 0;
}

/** Moves each start that is wrong. What the track before gains by that is cut off again if it is not its own. */
async function correctStarts(tracks: ListedTrack[]): Promise<void> {
  for (const [index, track] of tracks.entries()) {
    const before = tracks[index - 1];
    const error = await errorOfStart(track, before?.stored);
    if (error === 0) continue;
    const { file, start, stride, sectors } = track.stored;
    // All the times of a sheet may be early by as much, and then the track's end is too.
    const next = tracks[index + 1]?.stored;
    const room = Math.floor(((next?.file === file ? next.start : file.size) - start) / stride);
    const end =
      track.precedesAudio && error > 0 && stride >= RAW_SECTOR ? Math.min(room, sectors + error) : sectors;
    const stored = partOf(track.stored, error, Math.max(sectors, end));
    if (before?.stored.file === file && !track.followsAudio) {
      const { stored: earlier } = before;
      const last = stride >= RAW_SECTOR ? stored.start : Math.min(stored.start, endOf(earlier));
      before.stored = partOf(earlier, 0, Math.floor((last - earlier.start) / earlier.stride));
    }
    Object.assign(track, { stored, pregap: 0, distance: undefined });
  }
}

/** The first sector of the next session, if the track holds one: after a jump in the addresses, or a gap. */
async function nextSessionIn(track: Track): Promise<number | undefined> {
  const spans = await spansOf(track);
  if (spans.length === 0 || spans.length > MAX_SPANS) return undefined;
  const volume = await volumeIn(track);
  const volumeEnd = volume ? volume.end - volume.start : 0;
  // A dump may fill the gap between two sessions, so that the addresses do not jump.
  for (const gap of volume?.confirmed && volumeEnd > volume.head ? [0, ...SESSION_GAPS] : []) {
    const from = volumeEnd + gap;
    const start = await findVolume(track, from, Math.min(from + 2 * LONGEST_PAUSE, spans[0]!.end));
    if (start !== undefined) return start;
  }
  for (const [index, { first, skew }] of spans.slice(1).entries()) {
    const before = spans[index]!;
    const start = await findVolume(
      track,
      Math.max(before.end, first - FIRST_DESCRIPTOR),
      first + LONGEST_PAUSE,
    );
    if (start !== undefined) return start;
    const jump = skew - before.skew;
    if (jump >= SESSION_GAPS[0] || jump < -LONGEST_PAUSE) return first;
  }
  return undefined;
}

/** Without the sectors at its end that are the pregap of the next session. */
async function withoutNextPregap(track: Track): Promise<Track> {
  const [last, before] = (await spansOf(track)).reverse();
  if (last && track.sectors > SESSION_GAPS[0]) {
    // Where the gap is filled with blanks, the pregap's addresses go on from the track's.
    const { end = Infinity } = (await dataIn(partOf(track, 0, track.sectors - LONGEST_PAUSE))).at(-1) ?? {};
    if (track.sectors - end >= SESSION_GAPS[0]) return partOf(track, 0, end);
  }
  if (!last || !before || last.end - last.first > LONGEST_PAUSE) return track;
  return last.skew - before.skew > PREGAP ? partOf(track, 0, last.first) : track;
}

/** The track, and the sessions that it turns out to hold. */
async function sessionsOf(listed: ListedTrack, isLast: boolean, most: number): Promise<ListedTrack[]> {
  const stored = isLast ? listed.stored : await withoutNextPregap(listed.stored);
  const next = most > 1 ? await nextSessionIn(stored) : undefined;
  if (next === undefined) return [{ ...listed, stored }];
  const own = { ...listed, stored: await withoutNextPregap(partOf(stored, 0, next)), isCut: false };
  const rest = {
    ...listed,
    stored: partOf(stored, next),
    pregap: 0,
    distance: undefined,
    followsAudio: false,
  };
  return [own, ...(await sessionsOf(rest, isLast, most - 1))];
}

/** A bare file's data, from after any audio at its start. A few sectors there are rather blank or damaged. */
async function withoutLeadingAudio(track: ListedTrack): Promise<ListedTrack> {
  const { first = 0 } = (await dataIn(track.stored))[0] ?? {};
  const isStart = first <= FIRST_DESCRIPTOR && !(await addressOfTrack(track.stored));
  return first === 0 || isStart
    ? track
    : { ...track, stored: partOf(track.stored, first), followsAudio: true };
}

/** `asListed` leaves a list as it is, and a bare file one track. */
export async function settleBounds(
  { tracks, isBare }: Listing,
  asListed: boolean,
): Promise<Listing['tracks']> {
  if (asListed && !isBare) return tracks;
  const copies = [];
  for (const track of tracks)
    copies.push(isBare && !isAbsent(track) ? await withoutLeadingAudio(track) : { ...track });
  await correctStarts(copies.filter((track): track is ListedTrack => !isAbsent(track)));
  if (asListed) return copies;
  const settled: Listing['tracks'] = [];
  for (const [index, track] of copies.entries()) {
    if (isAbsent(track)) settled.push(track);
    else settled.push(...(await sessionsOf(track, index === copies.length - 1, MAX_TRACKS - settled.length)));
  }
  return settled;
}
