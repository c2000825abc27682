// The band files of a sparse bundle. One that is absent reads as zeros, so absence must be certain.
import type { Disk } from '../../disk/disk.js';
import { damaged, throwIfServerFailed, unsupported } from '../../base/error.js';
import { firstWhere } from '../../base/search.js';
import { printable } from '../../base/text.js';
import type { Opener } from '../format.js';
import { noteIncomplete, siblingIfThere } from '../../wrappers/opener.js';

const FOLDER = 'bands';
const BAND_NAME = /^(0|[1-9a-f][0-9a-f]*)$/;
/** What a copy can make of a band's name: `1A`, `1a.part`, or iCloud's placeholder `.1a.icloud`. */
const ALTERED_NAME = /^\.?([\da-f]+)\b/i;
/** An overlay notices changes to the files that were opened with the image, so a small local bundle opens all. */
const MOST_OPENED_AT_ONCE = 4096;

export interface Bands {
  /** The first band from this one on that may be there, or Infinity. */
  next(band: number): number;
  /** A band that `next` has named, or nothing if it turns out to be absent. */
  open(band: number): Disk | undefined | Promise<Disk | undefined>;
}

const pathOf = (band: number): string => `${FOLDER}/${band.toString(16)}`;

/** Opens each band once. A failure is not kept. */
function openedOnce(open: (band: number) => Promise<Disk | undefined>): Bands['open'] {
  const known = new Map<number, ReturnType<Bands['open']>>();
  return (band) => {
    if (!known.has(band)) {
      const opening = open(band);
      known.set(band, opening);
      opening.then(
        (file) => known.set(band, file),
        () => known.delete(band),
      );
    }
    return known.get(band);
  };
}

async function listedBands(opener: Opener, names: string[], count: number): Promise<Bands> {
  const present = Float64Array.from(
    names.filter((name) => BAND_NAME.test(name)),
    (name) => parseInt(name, 16),
  )
    .filter((band) => band < count)
    .sort();
  const next: Bands['next'] = (band) =>
    present[firstWhere(present.length, (index) => present[index]! >= band)] ?? Infinity;
  for (const name of names.filter((name) => !BAND_NAME.test(name))) {
    const band = parseInt(ALTERED_NAME.exec(name)?.[1] ?? '', 16);
    if (band < count && next(band) !== band) {
      throw damaged(
        `${pathOf(band)} is missing, though ${FOLDER}/${printable(name)} is there: restore the band, or move that file away`,
      );
    }
  }
  if (present.length === 0) noteIncomplete(opener, 'it has no bands, so all of its disk reads as zeros');
  const open = openedOnce((band) => opener.sibling(pathOf(band)));
  if (opener.file.stats && present.length <= MOST_OPENED_AT_ONCE)
    for (const band of present) await open(band);
  return { next, open };
}

/** A server is asked for each band. First it must show that it has bands, and that it says so when it lacks a file. */
async function servedBands(opener: Opener): Promise<Bands> {
  const open = openedOnce((band) => siblingIfThere(opener, pathOf(band)));
  const unsure = 'so absent bands cannot be told from lost ones; copy the bundle here first';
  if (!(await open(0))) throw unsupported(`the server does not have ${pathOf(0)}, ${unsure}`);
  const madeUp = await opener.sibling(`${FOLDER}/absent`).catch(throwIfServerFailed);
  if (madeUp) throw unsupported(`the server answers for files that do not exist, ${unsure}`);
  return { next: (band) => band, open };
}

export async function findBands(opener: Opener, count: number): Promise<Bands> {
  const names = await opener.list(FOLDER);
  if (names) return listedBands(opener, names, count);
  if (opener.file.stats) throw damaged(`its folder ${FOLDER} is missing or cannot be listed`);
  return servedBands(opener);
}
