// BIN/CUE: a CD's data track as 2,048-byte sectors, which is what an ISO file holds.
import type { Disk } from '../../disk/disk.js';
import { unsupported } from '../../base/error.js';
import { salvageFor } from '../../disk/salvage.js';
import type { Image, Opener } from '../format.js';
import { noteDoubt } from '../../wrappers/candidate.js';
import { openDisc, type Disc } from './disc.js';
import { edcChecksums } from './edc.js';
import { addressOf, hasSync, USER_DATA } from './layout.js';
import { discOf, sessionOf, type Session } from './sessions.js';
import { losesData, sampleSectors, sectorOf, storedSector, trackDisk, type Track } from './track.js';

const FORM_2 =
  'it has sectors of form 2, as video and XA sound do; the last 276 of their 2,324 bytes are left out, so such files are not whole';

/** Where the track's first header puts it on the disc. */
async function addressOfTrack(track: Track): Promise<number | undefined> {
  const stored = await storedSector(track, 0);
  return hasSync(stored) ? addressOf(stored) : undefined;
}

/** Damage is told when it is read, and does not keep the rest from opening. */
async function sessionIn({ label }: Opener, track: Track): ReturnType<typeof sessionOf> {
  return sessionOf(trackDisk(track, { label, salvage() {} }), await addressOfTrack(track));
}

/** The data tracks of the sessions before the one shown, and the sectors at which they start. */
async function earlierTracks(opener: Opener, disc: Disc): Promise<{ track: Track; start: number }[]> {
  const placed = [];
  for (const track of await disc.earlier()) {
    const session = await sessionIn(opener, track);
    const start = track.number === 1 ? 0 : session?.start || (await addressOfTrack(track));
    if (start === undefined)
      throw unsupported(
        `its files may lie in track ${track.number}, whose place on the disc is not recorded`,
      );
    placed.push({ track, start });
  }
  return placed;
}

async function laterSession(opener: Opener, track: Track): Promise<Session | undefined> {
  const session = await sessionIn(opener, track);
  if (session?.unconfirmed && (track.number > 1 || track.start > 0))
    noteDoubt(opener, `the root directory of track ${track.number} was not found, so its files may not open`);
  return session?.start ? session : undefined;
}

export async function open(opener: Opener): Promise<Image> {
  const { label, log } = opener;
  const disc = await openDisc(opener);
  const { track, variant, severalDisks, unchosen, facts = [] } = disc;

  let toldOfForm2 = false;
  function onLostData(): void {
    if (!toldOfForm2) log.warn({}, `${label}: ${FORM_2}`);
    toldOfForm2 = true;
  }
  if ((await sampleSectors(track)).some((stored) => losesData(stored, sectorOf(stored, track.stride)))) {
    onLostData();
    facts.push(['Form 2 sectors', 'cut to 2,048 bytes']);
  }

  const salvage = salvageFor(opener);
  const diskOf = (one: Track, start: number): Disk =>
    trackDisk(one, {
      label,
      onLostData,
      salvage: salvage && ((offset, length, reason) => salvage(start * USER_DATA + offset, length, reason)),
    });
  const session = await laterSession(opener, track);
  const earlier = session ? await earlierTracks(opener, disc) : [];
  let disk = diskOf(track, session?.start ?? 0);
  if (session) {
    const parts = earlier.map((one) => ({ disk: diskOf(one.track, one.start), start: one.start }));
    disk = discOf(disk, session, parts);
    facts.push(['Session', `starts at sector ${session.start}, where it is shown`]);
  }

  const shown = [...earlier.map((one) => one.track), track];
  return {
    disk,
    variant,
    facts,
    severalDisks,
    unchosen,
    qemuIncompatible: true,
    checksums: async () => (await Promise.all(shown.map((one) => edcChecksums(opener, one)))).flat(),
  };
}
