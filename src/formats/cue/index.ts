// BIN/CUE: a CD's data as 2,048-byte sectors, which is what an ISO file holds.
import { readBytes } from '../../disk/io.js';
import { sampleOf } from '../../disk/sample.js';
import type { Image, Opener } from '../format.js';
import { listBare } from './bare.js';
import { openDisc } from './disc.js';
import { sheetBeside } from './files.js';
import { MAX_SHEET_SIZE } from './layout.js';
import type { Listing } from './listing.js';
import { isSheet } from './probe.js';
import { listSheet } from './sheet-tracks.js';
import { parseSheet } from './sheet.js';

/** Whether a sheet was named, or a file of sectors. */
async function listTracks(opener: Opener): Promise<Listing> {
  const { file, name } = opener;
  if (isSheet(await sampleOf(file, name)))
    return listSheet(opener, parseSheet(await readBytes(file, 0, file.size, 'the cue sheet')));
  const beside = await sheetBeside(opener, (path) => opener.peek(path, MAX_SHEET_SIZE));
  if (!beside) return listBare(file);
  const listing = await listSheet(opener, beside.sheet, beside.own);
  return { ...listing, facts: [['Cue sheet', beside.name], ...listing.facts!] };
}

export async function open(opener: Opener): Promise<Image> {
  return openDisc(opener, await listTracks(opener));
}
