// A disk of the sectors between two addresses, made of the runs that an image holds of them.
import { damaged } from '../../base/error.js';
import { concat, slice, zeros } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { USER_DATA } from './layout.js';
import { trackDisk, type Track, type TrackListener } from './track.js';
import type { Sectors } from './volume.js';

/** Stored sectors that follow each other on the disc. */
export interface Run extends Track {
  address: number;
  /** Set if they were left all zeros, with no header, and stand for zeros. */
  blank?: boolean;
}

const LACKING = 'the image lacks these sectors of the disc; --on-corrupt zero reads them as zeros';

export const sectorsOfRun = ({ address, sectors }: Run): Sectors => ({
  first: address,
  end: address + sectors,
});

/** What is left of `wanted` without `held`. Both may be in any order, and overlap. */
export function without(wanted: Sectors[], held: Sectors[]): Sectors[] {
  const byFirst = (one: Sectors, other: Sectors): number => one.first - other.first;
  const covers = held.toSorted(byFirst);
  const left: Sectors[] = [];
  let [done, next] = [-Infinity, 0];
  for (const { first, end } of wanted.toSorted(byFirst)) {
    for (done = Math.max(done, first); done < end;) {
      const cover = covers[next];
      if (cover && cover.first <= done) {
        done = Math.max(done, cover.end);
        next++;
        continue;
      }
      const until = Math.min(end, cover?.first ?? end);
      if (left.at(-1)?.end === done) left.at(-1)!.end = until;
      else left.push({ first: done, end: until });
      done = until;
    }
  }
  return left;
}

function lostDisk(size: number, { label, salvage }: TrackListener, at: number): Disk {
  return {
    size,
    async read(into, offset) {
      if (!salvage) throw damaged(LACKING, { image: label, offset: at + offset });
      salvage(at + offset, into.length, 'the image lacks these sectors of the disc');
      into.fill(0);
    },
    async *extents(offset, length) {
      if (length > 0) yield { offset, length, kind: 'data', depth: 0 };
    },
    close: async () => {},
  };
}

/**
 * Where runs overlap, the one that starts first counts. Reading one of the `lost` sectors fails. Those that are
 * neither stored nor lost never held data, and read as zeros.
 */
export function diskOfRuns(shown: Sectors, runs: Run[], lost: Sectors[], listener: TrackListener): Disk {
  const pieces = [...runs.map((run) => ({ ...sectorsOfRun(run), run })), ...lost] as (Sectors & {
    run?: Run;
  })[];
  const parts: Disk[] = [];
  let done = shown.first;
  for (const { first, end, run } of pieces.sort((one, other) => one.first - other.first)) {
    const [from, to] = [Math.max(done, first), Math.min(end, shown.end)];
    if (from >= to) continue;
    const [size, at] = [(end - first) * USER_DATA, (first - shown.first) * USER_DATA];
    const disk = !run ? lostDisk(size, listener, at) : run.blank ? zeros(size) : trackDisk(run, listener, at);
    if (from > done) parts.push(zeros((from - done) * USER_DATA));
    parts.push(
      to - from === end - first ? disk : slice(disk, (from - first) * USER_DATA, (to - from) * USER_DATA),
    );
    done = to;
  }
  if (done < shown.end) parts.push(zeros((shown.end - done) * USER_DATA));
  return parts.length === 1 ? parts[0]! : concat(parts);
}
