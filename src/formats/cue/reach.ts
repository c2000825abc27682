// What a track's disk is made of. Its volume may keep files in earlier sessions and in the tracks that follow,
// so those are shown at their addresses. A gap fails where a file lies in it, and elsewhere reads as zeros.
import { concat, fromBytes, slice } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { FIRST_DESCRIPTOR, USER_DATA } from './layout.js';
import { isAbsent, type AbsentTrack } from './listing.js';
import { pregapOf, type PlacedTrack } from './place.js';
import { diskOfRuns, sectorsOfRun, without, type Run } from './runs.js';
import { UNTOLD, type TrackListener } from './track.js';
import { descriptorsFor, extentsOf, type Sectors } from './volume.js';

export type DiscTrack = PlacedTrack | AbsentTrack;

export interface Reach {
  own: PlacedTrack;
  /** The data tracks of the sessions before its own. */
  earlier: PlacedTrack[];
  /** The data tracks after it that belong to its volume. */
  later: PlacedTrack[];
  shown: Sectors;
  runs: Run[];
  /** What the image should hold, and does not. Some may lie past what is shown. */
  lost: Sectors[];
  /** Set if the volume counts audio tracks as its own, and so is longer than the disk. */
  countsAudio: boolean;
}

const isPlaced = (track: DiscTrack): track is PlacedTrack => !isAbsent(track) && track.isPlaced;
const startsVolume = (track: DiscTrack): boolean => !isAbsent(track) && track.volume !== undefined;

/** The tracks between `own` and the next volume. */
export function followersOf(own: PlacedTrack, tracks: DiscTrack[]): DiscTrack[] {
  const rest = tracks.slice(tracks.indexOf(own) + 1);
  const next = rest.findIndex(startsVolume);
  return own.volume ? rest.slice(0, next < 0 ? undefined : next) : [];
}

/** Whether the image lists the disc from its start up to `own`, and holds all the data there. */
function holdsAllBefore(own: PlacedTrack, tracks: DiscTrack[]): boolean {
  const listed = tracks.slice(0, tracks.indexOf(own) + 1);
  return listed.every(isPlaced) && (listed[0]!.start === 0 || Boolean(listed[0]!.followsAudio));
}

/** The sectors that the volume uses. Where its directories do not tell, all that may have held data. */
async function usedBy(own: PlacedTrack, tracks: DiscTrack[], others: PlacedTrack[]): Promise<Sectors[]> {
  const all = [own, ...others];
  const shown = { first: 0, end: Math.max(...all.map(({ end }) => end)) };
  const runs = all.flatMap((track) => track.runs);
  const { extents, complete } = await extentsOf(diskOfRuns(shown, runs, [], UNTOLD), own.volume!);
  if (complete || own.start === 0 || holdsAllBefore(own, tracks)) return extents;
  return [...extents, { first: own.volume!.head, end: own.start }];
}

export async function reachOf(own: PlacedTrack, tracks: DiscTrack[]): Promise<Reach> {
  const { volume, start } = own;
  const extentOf = (track: PlacedTrack): Sectors => ({ first: track.start, end: track.end });
  const earlier = tracks
    .slice(0, volume && start > 0 ? tracks.indexOf(own) : 0)
    .filter(isPlaced)
    .filter((track) => track.start < start);
  const followers = followersOf(own, tracks);
  const candidates = followers.filter(isPlaced).filter((track) => track.start >= own.end);
  const mayCountAudio = Boolean(volume && own.precedesAudio && volume.end > own.end);
  // The directories of a volume that has its track to itself need not be read.
  const mayReachOut = volume && (start > 0 || followers.length > 0 || volume.isBridge || mayCountAudio);
  const used = mayReachOut ? await usedBy(own, tracks, [...earlier, ...candidates]) : [];

  const isUsed = (track: PlacedTrack): boolean =>
    track.start < volume!.end || used.some(({ first, end }) => first < track.end && end > track.start);
  const later = candidates.slice(0, candidates.findLastIndex(isUsed) + 1);
  const runs = [...earlier, own, ...later].flatMap((track) => track.runs);
  for (const track of later) runs.push(...(await pregapOf(track)));

  const last = later.at(-1) ?? own;
  const audioFrom = last.precedesAudio && followers.every(isPlaced) ? last.end : Infinity;
  const wanted = [own, ...later].map(extentOf).concat(used.filter(({ first }) => first < audioFrom));
  const lost = without(wanted, runs.map(sectorsOfRun));
  const shown = { first: volume ? 0 : start, end: last.end };
  return {
    own,
    earlier,
    later,
    shown,
    runs,
    lost,
    countsAudio: audioFrom < (volume?.end ?? 0) && lost.length === 0,
  };
}

/**
 * A drive tells the system where the last session begins. A plain disk cannot, so a later session's descriptors
 * are repeated where a first one has them. With `asListed` they are left unchanged.
 */
export function diskOf({ own, shown, runs, lost }: Reach, listener: TrackListener, asListed: boolean): Disk {
  const isLater = own.volume && own.start > 0;
  // An earlier track whose place is wrong must not hide this one.
  const clipped = runs.map((run) =>
    run.address < own.start ? { ...run, sectors: Math.min(run.sectors, own.start - run.address) } : run,
  );
  const disc = diskOfRuns(shown, isLater ? clipped : runs, lost, listener);
  if (!isLater) return disc;
  const systemArea = slice(disc, own.start * USER_DATA, FIRST_DESCRIPTOR * USER_DATA);
  const descriptors = descriptorsFor(own.volume!, asListed ? 0 : Math.min(own.volume!.end, shown.end));
  const head = systemArea.size + descriptors.length;
  return concat([systemArea, fromBytes(descriptors), slice(disc, head, disc.size - head)]);
}
