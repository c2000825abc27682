// The error detection code that ends a sector's data. Only `verify` checks it: patched and copy-protected
// discs have wrong ones, and some programs write none.
import { crcInHex, type StoredChecksum } from '../../disk/checksums.js';
import type { Opener } from '../format.js';
import { noteDamage } from '../../wrappers/opener.js';
import { FORM_2_DATA, SUBHEADER, USER_DATA } from './layout.js';
import { BATCH, sampleSectors, sectorOf, visitSectors } from './track.js';
import type { PlacedTrack } from './place.js';

/** ECMA-130's polynomial, lowest bit first. */
const POLYNOMIAL = 0xd8018001;
const TABLE = Int32Array.from({ length: 256 }, (_, crc) => {
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? POLYNOMIAL : 0);
  return crc;
});
const MOST_RUNS_TOLD = 100;

function edcOf(bytes: Buffer, start: number, end: number): number {
  let crc = 0;
  for (let at = start; at < end; at++) crc = (crc >>> 8) ^ TABLE[(crc ^ bytes[at]!) & 0xff]!;
  return crc >>> 0;
}

/** The bytes that a sector's code covers, which it follows. Form 2 may go without one. */
function coveredIn(stored: Buffer, stride: number): [start: number, end: number] | undefined {
  const sector = sectorOf(stored, stride);
  if (sector.kind === 'mode 1') return [0, sector.dataAt + USER_DATA];
  if (sector.kind === 'form 1') return [sector.dataAt - SUBHEADER.size, sector.dataAt + USER_DATA];
  if (sector.kind !== 'form 2' || stored.readUInt32LE(sector.dataAt + FORM_2_DATA) === 0) return undefined;
  return [sector.dataAt - SUBHEADER.size, sector.dataAt + FORM_2_DATA];
}

/** Names the runs of bad sectors as damage, and returns the bits in which their codes differ. */
async function checkTrack(
  opener: Opener,
  { number, start, runs }: PlacedTrack,
  advance: (bytes: number) => Promise<void>,
): Promise<number> {
  const bad: { first: number; last: number }[] = [];
  let differences = 0;
  function check(stored: Buffer, stride: number, index: number): void {
    const covered = coveredIn(stored, stride);
    const difference = covered ? edcOf(stored, ...covered) ^ stored.readUInt32LE(covered[1]) : 0;
    if (difference === 0) return;
    differences |= difference;
    if (bad.at(-1)?.last === index - 1) bad.at(-1)!.last = index;
    else if (bad.length < MOST_RUNS_TOLD) bad.push({ first: index, last: index });
  }
  for (const run of runs) {
    const { sectors, stride, address } = run;
    for (let first = 0; first < sectors; first += BATCH) {
      const count = Math.min(BATCH, sectors - first);
      await visitSectors(run, first, count, (bytes, index) => check(bytes, stride, address - start + index));
      await advance(count * stride);
    }
  }
  for (const { first, last } of bad) {
    const sectors = first === last ? `sector ${first}` : `sectors ${first} to ${last}`;
    noteDamage(opener, `the EDC is wrong in ${sectors} of track ${number}`);
  }
  return differences >>> 0;
}

/** Nothing for a track that was stored without the codes. */
export async function edcChecksums(opener: Opener, track: PlacedTrack): Promise<StoredChecksum[]> {
  const hasCodes = (await sampleSectors(track.stored)).some((stored) => {
    const covered = coveredIn(stored, track.stored.stride);
    return covered && stored.readUInt32LE(covered[1]) !== 0;
  });
  if (!hasCodes) return [];
  return [
    {
      name: `remainder of each sector in track ${track.number}`,
      algorithm: 'edc',
      stored: crcInHex(0),
      length: track.runs.reduce((sum, { sectors, stride }) => sum + sectors * stride, 0),
      compute: async (advance) => crcInHex(await checkTrack(opener, track, advance)),
    },
  ];
}
