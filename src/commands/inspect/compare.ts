// Whether two images show the same disk. Where both are known to be zeros, nothing is read.
import { padded } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { firstDifference, pause } from '../../disk/io.js';
import { alignUp, KiB, MiB, SECTOR } from '../../base/units.js';
import { NOT_OF_FIRST } from '../../options/image.js';
import type { FileDisk } from '../../sources/file/file.js';
import { chainOf, type OpenLayer } from '../../open/chain.js';
import { requireKeysUsed } from '../../open/keys.js';
import { withSession } from '../../open/session.js';
import { requireChosen } from '../../open/whole.js';
import { allocatedDisk, plainFileOf, type Allocation } from '../../open/allocation.js';
import { sideBySide } from '../allocation.js';
import { sourcesOf, whileChecking } from '../convert/source.js';
import { openInput } from '../input.js';
import { pieces, type Range } from '../copy.js';
import { inParallel, type JobOptions } from '../job.js';
import { sameStatus, statusOf } from './map.js';

export interface CompareOptions extends JobOptions {
  /** The second image's format. `format` is the first's. */
  secondFormat?: string;
  /** Sizes and allocation must be the same too. */
  strict?: boolean;
  /** Call them the same even if one is partial, or fails a stored checksum. */
  salvage?: boolean;
}

/** The first thing that keeps the images from being the same. */
export type Finding =
  | { kind: 'size' | 'allocation' | 'content'; offset: number }
  | { kind: 'unmapped' | 'unread'; offset: number; error: unknown };

export interface Comparison {
  finding?: Finding;
  /** Set if the sizes differ, and all that both images have is the same. */
  otherSize: boolean;
}

/** Small enough for both sides to stay in the processor's cache between reading and comparing. */
const PIECE = MiB;
const DEPTH = 8;
/** Stretches that lie plainly in two local files are compared there, on several cores, if they repay the hand-off. */
const LEAST_IN_PLACE = 256 * KiB;
const MOST_IN_PLACE = 16 * MiB;

interface Task {
  range: Range;
  /** Resolves to true if the range need not be read. */
  isSame?(): Promise<boolean>;
}

function compareRange(a: Disk, b: Disk, [start, end]: Range): Promise<Finding | undefined> {
  return firstDifference(b, a, start, end - start).then(
    (offset) => (offset === undefined ? undefined : { kind: 'content', offset }),
    (error: unknown) => ({ kind: 'unread', offset: start, error }),
  );
}

/** By depth in a chain: the local file that holds the layer's plain data, if one does. */
type PlainFiles = (FileDisk | undefined)[];

/** A stretch of one disk, and where it may lie. */
type Side = [extent: Allocation, files: PlainFiles];

function fileOf([{ kind, at, depth }, files]: Side): FileDisk | undefined {
  return kind === 'data' && at !== undefined ? files[depth] : undefined;
}

/** The work for a range in which neither disk changes its kind. */
function* tasksOf([start, end]: Range, left: Side, right: Side): Iterable<Task> {
  const [[a], [b]] = [left, right];
  if (a.kind !== 'data' && b.kind !== 'data') return;
  const [fileA, fileB] = [fileOf(left), fileOf(right)];
  if (!fileA || !fileB || end - start < LEAST_IN_PLACE) {
    for (const range of pieces([start, end], PIECE)) yield { range };
    return;
  }
  for (const [from, to] of pieces([start, end], MOST_IN_PLACE)) {
    const [atA, atB] = [a.at! + from - a.offset, b.at! + from - b.offset];
    yield { range: [from, to], isSame: () => fileA.surelyEquals(atA, fileB, atB, to - from) };
  }
}

/** As for qemu-img, a compressed cluster is not allocated like a plain one. */
function sameAllocation(a: Allocation, first: OpenLayer[], b: Allocation, second: OpenLayer[]): boolean {
  return sameStatus(statusOf(a, first), statusOf(b, second)) && (a.at === undefined) === (b.at === undefined);
}

/** Throws only if an image cannot be opened, or on an interrupt. */
export function compare(
  firstName: string,
  secondName: string,
  options: CompareOptions = {},
): Promise<Comparison> {
  const { strict, progress } = options;
  return withSession(options, async (session) => {
    const first = chainOf(await openInput(session, firstName, options, { command: 'compare' }));
    const second = chainOf(
      await openInput(
        session,
        secondName,
        { ...options, format: options.secondFormat, ...NOT_OF_FIRST },
        { command: 'compare' },
      ),
    );
    await requireKeysUsed(session);
    for (const chain of [first, second]) requireChosen(chain[0]!);
    const disks = [await allocatedDisk(first[0]!), await allocatedDisk(second[0]!)] as const;
    const sizes = disks.map((disk) => disk.size);
    const [common, size] = [Math.min(...sizes), Math.max(...sizes)];
    // Most formats round a disk up to whole sectors.
    const resized = alignUp(common, SECTOR) !== alignUp(size, SECTOR);
    if (strict && resized) return { finding: { kind: 'size', offset: common }, otherSize: false };
    const [left, right] = [padded(disks[0], size), padded(disks[1], size)];

    let finding = undefined as Finding | undefined;
    const note = (found?: Finding): void => {
      if (found && found.offset < (finding?.offset ?? Infinity)) finding = found;
    };
    const [leftFiles, rightFiles] = [
      await Promise.all(first.map(plainFileOf)),
      await Promise.all(second.map(plainFileOf)),
    ];
    async function* tasks(): AsyncIterable<Task> {
      let offset = 0;
      try {
        for await (const { start, end, a, b } of sideBySide(left, right, size)) {
          if (strict && start < common && !sameAllocation(a, first, b, second)) {
            note({ kind: 'allocation', offset: start });
          }
          for (const task of tasksOf([start, end], [a, leftFiles], [b, rightFiles])) {
            if (finding) return;
            yield task;
          }
          if (finding) return;
          await pause(session.signal);
          offset = end;
        }
      } catch (error) {
        note({ kind: 'unmapped', offset, error });
      }
    }
    await inParallel(tasks(), DEPTH, session.signal, async ({ range, isSame }) => {
      for (const piece of isSame && (await isSame()) ? [] : pieces(range, PIECE)) {
        if (finding && finding.offset < piece[0]) return;
        note(await compareRange(left, right, piece));
      }
      progress?.(range[1], size);
    });
    session.signal.throwIfAborted();
    try {
      for (const chain of finding || options.salvage ? [] : [first, second])
        await whileChecking(session, await sourcesOf(session, chain.slice(0, 1), {}), async () => {});
    } catch (error) {
      session.signal.throwIfAborted();
      finding = { kind: 'unread', offset: size, error };
    }
    return { finding, otherSize: resized && (finding?.offset ?? size) >= common };
  });
}
