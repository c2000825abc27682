// RAID 4, 5 and 6. Data is read straight into the caller's buffer, and what is lost is made up from the rest of its row.
import { damaged, throwIfServerFailed } from '../../base/error.js';
import { borrow, giveBack } from '../../disk/buffers.js';
import { pieced } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { joinAll } from '../../disk/io.js';
import { gap } from '../gap.js';
import { withFallback } from './fallback.js';
import { addMultiple, divide } from './galois.js';
import type { Row } from './parity-layouts.js';

export interface ParityArray {
  members: (Disk | undefined)[];
  memberSize: number;
  chunk: number;
  rows: Row[];
  /** Whether parity is known to match the data in a range of the members. */
  isInStep(at: number, length: number): boolean;
}

/** A member's bytes at an offset. */
interface Cell {
  member: number;
  at: number;
  bytes: Buffer;
}

export const UNSYNCED = 'the array was not stopped cleanly, so its parity cannot make up for a member';

/** The members whose multiples add up to the data of `wanted`, with their factors. Nothing if too many are lost. */
function recipeFor(wanted: number, row: Row, lost: Set<number>): [number, number][] | undefined {
  const { data, p, q, weights } = row;
  const others = data.filter((member) => !lost.has(member));
  const [second, third] = data.filter((member) => member !== wanted && lost.has(member));
  if (second === undefined && !lost.has(p)) return [p, ...others].map((member) => [member, 1]);
  if (q === undefined || lost.has(q) || third !== undefined) return undefined;
  if (second !== undefined && lost.has(p)) return undefined;
  // Adding this multiple of P to Q cancels the second lost member.
  const cancel = second === undefined ? 0 : weights[second]!;
  const scaled = (factor: number): number => divide(factor, weights[wanted]! ^ cancel);
  const recipe = others.map((member): [number, number] => [member, scaled(weights[member]! ^ cancel)]);
  recipe.push([q, scaled(1)]);
  if (cancel) recipe.push([p, scaled(cancel)]);
  return recipe;
}

export function parityDisk({ members, memberSize, chunk, rows, isInStep }: ParityArray): Disk {
  const width = rows[0]!.data.length;
  const disks = members.map((disk) => disk ?? gap(memberSize, 'a member is missing'));
  const absent = members.flatMap((disk, member) => (disk ? [] : member));
  const rowAt = (at: number): Row => rows[Math.floor(at / chunk) % rows.length]!;

  function locate(offset: number): { member: number; at: number; length: number } {
    const index = Math.floor(offset / chunk);
    const skip = offset - index * chunk;
    const at = Math.floor(index / width) * chunk + skip;
    return { member: rowAt(at).data[index % width]!, at, length: chunk - skip };
  }

  /** Fills cells of one row. Those of members that are or become lost are made up. */
  async function readRow(cells: Cell[]): Promise<void> {
    const lost = new Set(absent);
    const errors: unknown[] = [];
    const held: Cell[] = [];
    const borrowed: Buffer[] = [];

    const fetch = (cell: Cell): Promise<unknown> =>
      disks[cell.member]!.read(cell.bytes, cell.at).then(
        () => held.push(cell),
        (error: unknown) => errors.push(error) && lost.add(cell.member),
      );

    function heldBeside({ at, bytes }: Cell, member: number): Buffer | undefined {
      const cell = held.find(
        (one) => one.member === member && one.at <= at && at + bytes.length <= one.at + one.bytes.length,
      );
      return cell?.bytes.subarray(at - cell.at, at - cell.at + bytes.length);
    }

    async function makeUp(cell: Cell): Promise<void> {
      const { at, bytes } = cell;
      const isSynced = isInStep(at, bytes.length);
      const recipe = isSynced ? recipeFor(cell.member, rowAt(at), lost) : undefined;
      if (!recipe) {
        errors.forEach(throwIfServerFailed);
        throw errors[0] ?? damaged(isSynced ? 'too many members are missing' : UNSYNCED);
      }
      const lacking = recipe.filter(([member]) => !heldBeside(cell, member));
      if (lacking.length > 0) {
        const more = lacking.map(([member]) => ({ member, at, bytes: borrow(bytes.length) }));
        borrowed.push(...more.map((one) => one.bytes));
        await Promise.all(more.map(fetch));
        return makeUp(cell);
      }
      recipe.forEach(([member, factor], index) => {
        const term = heldBeside(cell, member)!;
        if (index === 0 && factor === 1) term.copy(bytes);
        else addMultiple(index === 0 ? bytes.fill(0) : bytes, term, factor);
      });
    }

    try {
      await Promise.all(cells.filter(({ member }) => !lost.has(member)).map(fetch));
      for (const cell of cells.filter(({ member }) => lost.has(member))) await makeUp(cell);
    } finally {
      borrowed.forEach(giveBack);
    }
  }

  const usual = pieced(Math.floor(memberSize / chunk) * chunk * width, disks, (offset) => {
    const { member, at, length } = locate(offset);
    return { disk: disks[member]!, at, length };
  });

  return withFallback(usual, (into, offset) => {
    const work: Promise<void>[] = [];
    for (let done = 0; done < into.length;) {
      const cells: Cell[] = [];
      do {
        const { member, at, length } = locate(offset + done);
        cells.push({ member, at, bytes: into.subarray(done, done + length) });
        done += length;
      } while (done < into.length && (offset + done) % (chunk * width) !== 0);
      work.push(readRow(cells));
    }
    return joinAll(work);
  });
}
