// Linux RAID without redundancy. RAID 0 stripes over all members until the smallest is full, then over the others,
// and so on: each such stretch is a zone.
import { alignDown } from '../../base/units.js';
import { checkChunk } from '../raid/array.js';
import { absent, joined, rangeOf, striped, type Part } from '../raid/part.js';

/** In the first, the turn of members is counted from the array's start; in the second, from the zone's. */
const LAYOUT = { original: 1, alternate: 2 };
const UNKNOWN_LAYOUT =
  'its members differ in size, and it does not say which of the two RAID 0 layouts it has; ' +
  'on copies, record that with mdadm --assemble --update=layout-original or layout-alternate';

export function linear(legs: Part[], rounding: number): Part {
  return joined(legs.map((leg) => rangeOf(leg, 0, alignDown(leg.disk.size, rounding || 1))));
}

export function raid0(legs: Part[], chunk: number, layout?: number): Part {
  checkChunk(chunk);
  const ends = new Set(legs.map(({ disk }) => alignDown(disk.size, chunk)).sort((a, b) => a - b));
  const zones: Part[] = [];
  let [start, chunksBefore] = [0, 0];
  for (const end of ends) {
    const parts = legs.filter(({ disk }) => disk.size >= end).map((leg) => rangeOf(leg, start, end - start));
    const turn = layout === LAYOUT.alternate ? 0 : chunksBefore % parts.length;
    const zone = striped([...parts.slice(turn), ...parts.slice(0, turn)], chunk);
    zones.push(turn === 0 || layout === LAYOUT.original ? zone : absent(zone.disk.size, UNKNOWN_LAYOUT));
    chunksBefore += zone.disk.size / chunk;
    start = end;
  }
  return joined(zones);
}
