// An Android sparse image, in one file or in numbered pieces.
//
// Each piece has the whole disk's size, and leaves out what those before and after it hold. Nothing else ties them
// together, so a numbered neighbour belongs to the set if it fits in that way.
import { damaged, explain } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { concat, slice } from '../../disk/compose.js';
import { siblingIfThere } from '../../wrappers/opener.js';
import type { Image, Opener } from '../format.js';
import { isSparseFile, readSparseFile, type SparseFile } from './file.js';

const NUMBERED = /^(.*\.|.*sparsechunk)(\d{1,3})$/is;
/** Only pieces are named so. */
const SURELY_PIECE = /sparsechunk\.?\d+$/i;
const LAST_NUMBER = 999;
/** How many missing pieces in a row are noticed. */
const WIDEST_GAP = 3;

interface Piece extends SparseFile {
  name: string;
}

/** The pieces after `own`, or before it if `step` is -1, the nearest first. */
async function piecesBeyond(opener: Opener, own: Piece, step: 1 | -1): Promise<Piece[]> {
  const [, stem, digits] = NUMBERED.exec(own.name) ?? [];
  if (digits === undefined) return [];
  const nameOf = (number: number): string =>
    stem + String(number).padStart(digits.startsWith('0') ? digits.length : 1, '0');
  const pieces: Piece[] = [];
  let [edge, next] = [own, Number(digits) + step];
  for (let number = next; number >= 0 && number <= LAST_NUMBER; number += step) {
    const leavesRoom = step > 0 ? edge.end < own.disk.size : edge.start > 0;
    if (!leavesRoom || Math.abs(number - next) > WIDEST_GAP) break;
    const name = nameOf(number);
    const file = await siblingIfThere(opener, name);
    if (!file) continue;
    if (file.size > 0 && !(await isSparseFile(file))) break;
    const piece = await readSparseFile(opener, file).catch((error: unknown) => {
      throw explain(error, { image: printable(name) });
    });
    const fits = step > 0 ? piece.start >= edge.end : piece.end <= edge.start;
    if (piece.disk.size !== own.disk.size || !fits) break;
    if (number !== next)
      throw damaged(`the piece ${printable(nameOf(next))} is missing, though ${printable(name)} is there`);
    pieces.push((edge = { ...piece, name }));
    next += step;
  }
  return pieces;
}

export async function open(opener: Opener): Promise<Image> {
  const own = { name: opener.name, ...(await readSparseFile(opener, opener.file)) };
  const before = await piecesBeyond(opener, own, -1);
  const pieces = [...before.reverse(), own, ...(await piecesBeyond(opener, own, 1))];
  const first = pieces[0]!;
  if (first.start > 0 && Number(NUMBERED.exec(first.name)?.[2]) > 0)
    throw damaged(`the piece before ${printable(first.name)} is missing`);
  if (pieces.length === 1) {
    if (SURELY_PIECE.test(own.name) && own.end - own.start < own.disk.size)
      throw damaged('this is a piece of an Android sparse image, and the others are not beside it');
    return { disk: own.disk, checksums: async () => own.checksums };
  }
  const parts = pieces.map(({ disk, start }, index) => {
    const from = index === 0 ? 0 : start;
    return slice(disk, from, (pieces[index + 1]?.start ?? disk.size) - from);
  });
  return {
    disk: concat(parts),
    facts: [['Parts', `${pieces.length}, ${first.name} to ${pieces.at(-1)!.name}`]],
    checksums: async () =>
      pieces.flatMap(({ name, disk, checksums }) =>
        checksums.map((checksum) => ({ ...checksum, name: `${checksum.name} of ${name}`, source: disk })),
      ),
  };
}
