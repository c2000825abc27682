// Members that `tar --sparse` has packed: a map of the stretches that hold data, and those one after another.
import { MappedDisk, type Run } from '../../disk/block-map.js';
import { slice } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { damaged } from '../../base/error.js';
import { pause, readBytes } from '../../disk/io.js';
import { firstWhere } from '../../base/search.js';
import { alignUp, KiB } from '../../base/units.js';
import { tooLarge } from '../archive.js';
import { numberIn } from './fields.js';
import { BLOCK, GNU_SPARSE, GNU_SPARSE_BLOCK, MAX_SPARSE_REGIONS, NUMBER_LENGTH } from './layout.js';
import { decimal } from './pax.js';

const MAP_CHUNK = 64 * KiB;
const LONGEST_NUMBER = 20;

const damagedMap = (): Error => damaged('the map of a sparse file is damaged');

export function checkRegions(count: number): void {
  if (count > MAX_SPARSE_REGIONS) throw tooLarge(`${MAX_SPARSE_REGIONS} stretches of data in sparse files`);
}

/** The map in a GNU header and in the blocks that `nextBlock` gives. */
export async function readGnuMap(header: Buffer, nextBlock: () => Promise<Buffer>): Promise<number[]> {
  const numbers = [];
  let { map, continues } = GNU_SPARSE.read(header);
  for (; ; { map, continues } = GNU_SPARSE_BLOCK.read(await nextBlock())) {
    for (let at = 0; at < map.length && map[at] !== 0; at += NUMBER_LENGTH)
      numbers.push(numberIn(map.subarray(at, at + NUMBER_LENGTH)));
    if (!continues) return numbers;
    if (map.at(-NUMBER_LENGTH) === 0) throw damagedMap();
    checkRegions(numbers.length / 2);
  }
}

/** The map that leads the data in format 1.0: a count and then the numbers, a line each, padded to a block. */
export async function splitLeadingMap(stored: Disk): Promise<{ map: number[]; data: Disk }> {
  const map: number[] = [];
  for (let [at, count] = [0, -1]; ; await pause()) {
    const chunk = await readBytes(stored, at, Math.min(MAP_CHUNK, stored.size - at), 'a sparse map');
    for (let start = 0; start === 0 || start + LONGEST_NUMBER < chunk.length || chunk.length < MAP_CHUNK;) {
      const length = chunk.subarray(start, start + LONGEST_NUMBER + 1).indexOf('\n');
      const number = decimal(chunk.toString('latin1', start, start + length));
      if (length < 0 || Number.isNaN(number)) throw damagedMap();
      if (count < 0) checkRegions((count = number));
      else map.push(number);
      [start, at] = [start + length + 1, at + length + 1];
      if (map.length < 2 * count) continue;
      const dataAt = Math.min(alignUp(at, BLOCK), stored.size);
      return { map, data: slice(stored, dataAt, stored.size - dataAt) };
    }
  }
}

/** `map` is offsets and lengths in turn, and `data` those stretches. */
export function sparseDisk(label: string, size: number, map: number[], data: Disk): Disk {
  const count = map.length / 2;
  if (!Number.isInteger(count) || !map.every(Number.isSafeInteger)) throw damagedMap();
  const startOf = (number: number): number => map[2 * number] ?? size;
  const endOf = (number: number): number => startOf(number) + map[2 * number + 1]!;
  const places = new Float64Array(count + 1);
  for (let number = 0; number < count; number++) {
    if (endOf(number) > startOf(number + 1)) throw damagedMap();
    places[number + 1] = places[number]! + map[2 * number + 1]!;
  }
  if (places[count] !== data.size) throw damagedMap();

  function locate(offset: number): Run {
    const number = firstWhere(count, (each) => endOf(each) > offset);
    const start = startOf(number);
    if (offset < start) return { kind: 'zero', length: start - offset };
    return {
      kind: 'stored',
      length: endOf(number) - offset,
      file: data,
      at: places[number]! + offset - start,
    };
  }
  return new MappedDisk({ label, size, locate });
}
