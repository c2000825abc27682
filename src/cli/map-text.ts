// The three ways in which `map` prints.
import { basename } from 'node:path';
import { printable } from '../base/text.js';
import { formatSize } from '../base/units.js';
import type { DiskMap } from '../commands/inspect/map.js';

const COLUMN = 16;
const LONGEST_NAME = 24;
const SIZE_WIDTH = 9;
const FEWEST_CELLS = 20;
/** By how much of a cell is data. Any data at all shows. */
const HEIGHTS = '▁▂▃▄▅▆▇█';
const [ZEROS, NOTHING] = ['0', '·'];

/** A line an entry, as qemu-img has it. */
export async function* jsonLines({ entries }: DiskMap): AsyncIterable<string> {
  let separator = '';
  yield '[';
  for await (const entry of entries) {
    const fields = Object.entries(entry).filter(([, value]) => value !== undefined);
    yield `${separator}{ ${fields.map(([key, value]) => `"${key}": ${value}`).join(', ')}}`;
    separator = ',\n';
  }
  yield ']\n';
}

/** The stretches of data alone, in qemu-img's columns. */
export async function* tableLines({ entries, names }: DiskMap): AsyncIterable<string> {
  const row = (cells: string[], file: string): string =>
    `${cells.map((cell) => `${cell} `.padEnd(COLUMN)).join('')}${file}\n`;
  const hex = (value?: number): string =>
    value === undefined ? '-' : value ? `0x${value.toString(16)}` : '0';
  yield row(['Offset', 'Length', 'Mapped to'], 'File');
  for await (const { start, length, offset, depth, zero } of entries) {
    if (!zero) yield row([start, length, offset].map(hex), printable(names[depth] ?? names.at(-1)!));
  }
}

/** A bar for each layer, of the parts that the guest sees of it. */
export async function* drawing(
  { entries, names, start, end }: DiskMap,
  columns: number,
): AsyncIterable<string> {
  const labels = names
    .map((name) => printable(basename(name)))
    .map((name) => (name.length > LONGEST_NAME ? `…${name.slice(1 - LONGEST_NAME)}` : name));
  const margin = Math.max(...labels.map((label) => label.length)) + 1;
  const cellSize = Math.max(
    1,
    Math.ceil((end - start) / Math.max(FEWEST_CELLS, columns - margin - SIZE_WIDTH - 4)),
  );
  const cells = Math.ceil((end - start) / cellSize);
  const layers = names.map(() => ({ data: new Float64Array(cells), zeros: new Float64Array(cells) }));
  for await (const entry of entries) {
    if (!entry.present) continue;
    const tally = (layers[entry.depth] ?? layers.at(-1)!)[entry.zero ? 'zeros' : 'data'];
    const [from, to] = [entry.start - start, entry.start - start + entry.length];
    for (let cell = Math.floor(from / cellSize); cell * cellSize < to; cell++) {
      tally[cell]! += Math.min(to, (cell + 1) * cellSize) - Math.max(from, cell * cellSize);
    }
  }
  for (const [depth, { data, zeros }] of layers.entries()) {
    const bar = Array.from(data, (bytes, cell) => {
      const share = bytes / Math.min(cellSize, end - start - cell * cellSize);
      return bytes ? HEIGHTS[Math.ceil(share * HEIGHTS.length) - 1] : zeros[cell] ? ZEROS : NOTHING;
    });
    const total = formatSize(data.reduce((sum, bytes) => sum + bytes, 0));
    yield `${labels[depth]!.padEnd(margin)}│${bar.join('')}│ ${total.padStart(SIZE_WIDTH)}\n`;
  }
  const [first, last] = [formatSize(start), formatSize(end)];
  yield `${' '.repeat(margin)}${first} ${last.padStart(cells + 1 - first.length)}\n`;
  yield `A column is ${formatSize(cellSize)}.  ${HEIGHTS[0]} to ${HEIGHTS.at(-1)} data  ${ZEROS} zeros  ${NOTHING} nothing, or hidden from above\n`;
}
