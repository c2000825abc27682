// Each data track's place on the disc. Its volume knows it best, then its sectors' addresses, and then the list.
import { isZero } from '../../disk/buffers.js';
import { dataIn, spansOf, type Span } from './addresses.js';
import { FIRST_DESCRIPTOR, LONGEST_PAUSE, MAX_SPANS, RAW_SECTOR } from './layout.js';
import type { ListedTrack } from './listing.js';
import { diskOfRuns, type Run } from './runs.js';
import { partOf, UNTOLD, visitSectors, type Track } from './track.js';
import { volumeOf, type IsoVolume } from './volume.js';

export interface PlacedTrack extends ListedTrack {
  number: number;
  /** The address of its first sector, or 0 if nothing tells it. */
  start: number;
  end: number;
  isPlaced: boolean;
  /** What has to be added to the addresses in its headers. */
  correction: number;
  runs: Run[];
  volume?: IsoVolume;
  /** How many stored sectors at its end were taken for audio or a pause. */
  trimmed: number;
  /** Why it may not be whole. */
  faults: string[];
}

/** Sectors without an address stay with the span before them, where they fail as damaged. */
function runsOf(stored: Track, spans: Span[]): Run[] {
  return spans.map(({ first, end, skew }, index) => {
    const next = spans[index + 1];
    const room = next ? Math.max(end, Math.min(next.first, next.first + next.skew - skew)) : stored.sectors;
    const from = index === 0 ? 0 : first;
    return { ...partOf(stored, from, room), address: from + skew };
  });
}

/** Some programs write the empty sectors before a volume without their headers. */
async function withBlanks([run, ...others]: Run[]): Promise<Run[]> {
  let blanks = 0;
  if (run!.stride >= RAW_SECTOR) {
    await visitSectors(run!, 0, Math.min(FIRST_DESCRIPTOR, run!.sectors), (stored, index) => {
      if (index === blanks && stored.length > 0 && isZero(stored)) blanks++;
    });
  }
  if (blanks === 0) return [run!, ...others];
  const rest = { ...partOf(run!, blanks), address: run!.address + blanks };
  return [{ ...run!, sectors: blanks, blank: true }, rest, ...others];
}

/** How many sectors at the track's end hold no data, and are no damage either. */
async function pauseAfter(listed: ListedTrack, isBare: boolean, volume?: IsoVolume): Promise<number> {
  const { file, start, stride, sectors } = listed.stored;
  const { end = sectors } = (await dataIn(listed.stored)).at(-1) ?? {};
  if (start + sectors * stride > file.size) return 0;
  const isPastVolume = volume !== undefined && end >= volume.end - volume.start;
  const isPause = listed.precedesAudio && sectors - end <= LONGEST_PAUSE;
  return isBare || isPastVolume || isPause ? sectors - end : 0;
}

interface Surroundings {
  number: number;
  isBare: boolean;
  /** Whether to keep the sectors in the order of the file, whatever their addresses. */
  asListed: boolean;
  /** The data track before it, if the image holds that. */
  before?: PlacedTrack;
}

export async function placeTrack(
  listed: ListedTrack,
  { number, isBare, asListed, before }: Surroundings,
): Promise<PlacedTrack> {
  const faults: string[] = [];
  const stored = { ...listed.stored, number };
  let spans = await spansOf(stored);
  if (spans.length > (asListed ? 1 : MAX_SPANS)) {
    faults.push(
      `the addresses in track ${number} jump, and are not followed, so its sectors may be out of place`,
    );
    spans = spans.slice(0, asListed ? 1 : 0);
  }
  const address = spans[0]?.skew;
  let runs = await withBlanks(address === undefined ? [{ ...stored, address: 0 }] : runsOf(stored, spans));
  const first = address ?? 0;
  const endOf = (all: Run[]): number => Math.max(...all.map((run) => run.address + run.sectors));
  const volume = await volumeOf(diskOfRuns({ first, end: endOf(runs) }, runs, [], UNTOLD), address);

  const trimmed = await pauseAfter({ ...listed, stored }, isBare, volume);
  stored.sectors -= trimmed;
  runs.at(-1)!.sectors = Math.max(0, runs.at(-1)!.sectors - trimmed);

  const isFirst = number === 1 && !listed.followsAudio;
  const byHeaders = address === undefined ? undefined : address + (before?.correction ?? 0);
  const byList = before?.isPlaced && listed.distance !== undefined ? before.end + listed.distance : undefined;
  const place = volume?.start ?? byHeaders ?? (isFirst ? 0 : byList);
  const correction = (place ?? 0) - first;
  runs = runs.map((run) => ({ ...run, address: run.address + correction }));
  let start = place ?? 0;

  if (volume && !volume.confirmed && !(isFirst && start === 0))
    faults.push(`the root directory of track ${number} was not found, so its files may not open`);
  if (!volume && (isFirst || (isBare && number === 1)) && start > listed.pregap) {
    faults.push(`its data starts at sector ${start} of a disc, and nothing shows that a track does`);
    if (start <= FIRST_DESCRIPTOR && !asListed) start = 0;
  }
  const end = endOf(runs);
  if (listed.isCut && !(volume && volume.end <= end))
    faults.push(`track ${number} ends within a sector, and may be truncated`);
  return {
    ...{ ...listed, stored, number, start, end, runs, volume, trimmed, faults },
    isPlaced: place !== undefined,
    correction: address === undefined ? 0 : correction,
  };
}

/** The data sectors of its pregap. */
export async function pregapOf({ stored, pregap, start }: PlacedTrack): Promise<Run[]> {
  const part = partOf(stored, -pregap, 0);
  if (part.stride < RAW_SECTOR) return [{ ...part, address: start - pregap }];
  return (await dataIn(part)).map(({ first, end }) => ({
    ...partOf(part, first, end),
    address: start - pregap + first,
  }));
}
