// From the tracks that an image lists to the disk that is shown. Each data track is a choice for --disk.
import { salvageFor } from '../../disk/salvage.js';
import { chooseDisk, type Choice } from '../choose-disk.js';
import type { Image, Opener } from '../format.js';
import { noteDoubt } from '../../wrappers/candidate.js';
import { noteIncomplete } from '../../wrappers/opener.js';
import { settleBounds } from './bounds.js';
import { edcChecksums } from './edc.js';
import { isAbsent, type Listing } from './listing.js';
import { placeTrack, type PlacedTrack } from './place.js';
import { diskOf, followersOf, reachOf, type DiscTrack, type Reach } from './reach.js';
import { losesData, sampleSectors, sectorOf } from './track.js';

const FORM_2 =
  'it has sectors of form 2, as video and XA sound do; the last 276 of their 2,324 bytes are left out, so such files are not whole';

async function placeTracks(listing: Listing, asListed: boolean): Promise<DiscTrack[]> {
  const tracks: DiscTrack[] = [];
  for (const listed of await settleBounds(listing, asListed)) {
    const before = tracks.at(-1);
    if (isAbsent(listed)) {
      tracks.push(listed);
      continue;
    }
    // A session that was not listed has no number of its own.
    const number = Math.max(listed.stored.number, (before?.number ?? 0) + 1);
    const isBare = listing.isBare ?? false;
    tracks.push(
      await placeTrack(listed, {
        number,
        isBare,
        asListed,
        before: before && !isAbsent(before) ? before : undefined,
      }),
    );
  }
  return tracks;
}

function choiceOf(track: DiscTrack, reaches: Reach[]): Choice {
  const name = `track ${track.number}`;
  if (isAbsent(track)) return { name };
  const owner = reaches.find(({ later }) => later.includes(track))?.own;
  if (owner) return { name, remark: `part of the volume in track ${owner.number}`, isPart: true };
  return { name, remark: track.volume?.start ? 'a later session' : undefined };
}

function tellOfGaps(opener: Opener, { own, earlier, later, lost }: Reach): void {
  for (const fault of [...earlier, own, ...later].flatMap(({ faults }) => faults))
    noteIncomplete(opener, fault, 'damage');
  if (!lost[0]) return;
  const count = lost.reduce((sum, { first, end }) => sum + end - first, 0);
  const { first } = lost[0];
  const place = first < own.start ? 'an earlier session' : first < own.end ? 'the track' : 'a later track';
  noteIncomplete(
    opener,
    `the image lacks ${count} sectors that belong to it, from sector ${first} in ${place}`,
    'damage',
  );
}

/** Tells what is left out for being no data, and returns the facts about that. */
function tellOfAudio(
  opener: Opener,
  listing: Listing,
  tracks: DiscTrack[],
  own: PlacedTrack,
): [string, string][] {
  const { audioTracks, isBare } = listing;
  const { file, stride } = own.stored;
  if (isBare) {
    const held = tracks.reduce((sum, track) => sum + (isAbsent(track) ? 0 : track.stored.sectors), 0);
    const leftOut = Math.floor(file.size / stride) - held;
    if (leftOut > 0)
      noteDoubt(
        opener,
        `no cue sheet was found for it; ${leftOut} of its sectors are taken for audio or a pause, and left out`,
      );
  } else if (own.trimmed > 0)
    noteDoubt(
      opener,
      `the last ${own.trimmed} sectors of track ${own.number} hold no data, and are taken for a pause`,
    );
  if (audioTracks === 0) return [];
  const leftOut =
    audioTracks === 1 ? 'its audio track is left out' : `its ${audioTracks} audio tracks are left out`;
  opener.log.warn({}, `${opener.label}: showing data track ${own.number}; ${leftOut}`);
  return [['Audio tracks', `${audioTracks}, left out`]];
}

async function losesForm2({ stored }: PlacedTrack): Promise<boolean> {
  return (await sampleSectors(stored)).some((sector) => losesData(sector, sectorOf(sector, stored.stride)));
}

export async function openDisc(opener: Opener, listing: Listing): Promise<Image> {
  const { label, log, firstRules = false } = opener;
  const tracks = await placeTracks(listing, firstRules);
  const offered = tracks.filter(({ aside }) => !aside);
  const reaches: Reach[] = [];
  for (const track of offered)
    if (!isAbsent(track) && followersOf(track, tracks).length > 0) reaches.push(await reachOf(track, tracks));
  const chosen = chooseDisk(
    opener,
    offered.map((track) => choiceOf(track, reaches)),
  );
  const own = offered[chosen.index]!;
  if (isAbsent(own)) throw own.error;
  const reach = reaches.find((one) => one.own === own) ?? (await reachOf(own, tracks));
  tellOfGaps(opener, reach);
  // The overlay was made on the track without those that follow it, and with zeros in every gap.
  if (firstRules) Object.assign(reach, { later: [], lost: [], shown: { ...reach.shown, end: own.end } });
  const facts = [...(listing.facts ?? []), ...chosen.facts, ...tellOfAudio(opener, listing, tracks, own)];
  if (own.volume?.start) facts.push(['Session', `starts at sector ${own.start}, where it is shown`]);

  let toldOfForm2 = false;
  function onLostData(): void {
    if (!toldOfForm2) log.warn({}, `${label}: ${FORM_2}`);
    toldOfForm2 = true;
  }
  if ((await Promise.all([own, ...reach.later.slice(0, 1)].map(losesForm2))).includes(true)) {
    onLostData();
    facts.push(['Form 2 sectors', 'cut to 2,048 bytes']);
  }

  const shown = [...reach.earlier, own, ...reach.later];
  return {
    disk: diskOf(reach, { label, onLostData, salvage: salvageFor(opener) }, firstRules),
    variant: own.mode,
    facts,
    severalDisks: offered.length > 1,
    unchosen: chosen.unchosen,
    volumeCountsAudio: reach.countsAudio,
    qemuIncompatible: true,
    checksums: async () => (await Promise.all(shown.map((track) => edcChecksums(opener, track)))).flat(),
  };
}
