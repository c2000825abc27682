// Running a pass: its notice, its progress, and the limits that stop a decompression bomb.
import { chunksOf } from '../../codecs/stream/input.js';
import type { Pass, PassTools } from '../../codecs/stream/unpacking.js';
import { VdmountError } from '../../base/error.js';
import { ProgressLog } from '../../base/progress-log.js';
import type { Log } from '../../base/report.js';
import { printable } from '../../base/text.js';
import { formatSize, GiB, TiB } from '../../base/units.js';
import type { UnpackOptions } from '../../options/unpack.js';
import { roomIn } from '../../sources/file/room.js';
import type { Destination } from './destination.js';
import type { Summary } from './entry.js';

/** Zeros cost only time, and an empty disk is nearly all zeros, so they may expand much further than other data. */
const SIZE_LIMIT = { base: 256 * GiB, ratio: 100_000 };
const DATA_LIMIT = { base: 4 * GiB, ratio: 2000 };
/** With its checksums, the largest file on ext4. */
const MAX_SIZE = 16 * TiB - 65 * GiB;

export interface PassContext {
  readonly label: string;
  /**
   * The size of the file that the user has, with the volumes that have been opened. A file in it may be a
   * bomb too, so limits count from this.
   */
  readonly outerSize: () => number;
  readonly options: Readonly<UnpackOptions>;
  readonly log: Log;
  readonly signal: AbortSignal;
  /** Tells the user that data is about to be unpacked. */
  announce(notice: string): void;
  /** What earlier passes over the file have unpacked. An archive's members count together. */
  readonly unpacked: { size: number; data: number };
}

function limitsOf({ outerSize, options }: PassContext): { size: number; data: number } {
  const limit = ({ base, ratio }: typeof SIZE_LIMIT): number =>
    Math.min(MAX_SIZE, options.unpackLimit ?? base + ratio * outerSize());
  return { size: limit(SIZE_LIMIT), data: limit(DATA_LIMIT) };
}

function bomb(limit: number, what = ''): VdmountError {
  const advice = limit < MAX_SIZE ? '; if it is no decompression bomb, raise --unpack-limit' : '';
  return new VdmountError('EFBIG', `it unpacks to more than ${formatSize(limit)}${what}${advice}`);
}

function notice({ size, likelySize, stored }: Pass, { folder, cache }: Destination): string {
  const most = size ?? likelySize;
  const needed = most
    ? `up to ${formatSize(most)}, less its zeros`
    : `room for all its data but zeros, probably several times ${formatSize(stored.size)}`;
  const { free } = roomIn(folder);
  const room = `That needs ${needed}${free < Infinity ? `; ${formatSize(free)} is free` : ''}`;
  return `it cannot be read in place, so it is unpacked ${cache ? 'once ' : ''}into ${printable(folder)}. ${room}`;
}

export async function runPass(context: PassContext, pass: Pass, destination: Destination): Promise<Summary> {
  const { label, signal } = context;
  const limits = limitsOf(context);
  if (Math.max(pass.size ?? pass.likelySize ?? 0, pass.stored.size) > limits.size) throw bomb(limits.size);
  if (pass.unpacks) context.announce(`${label}: ${notice(pass, destination)}`);
  const report = new ProgressLog(context, pass.unpacks ? 'Unpacking' : 'Indexing');
  const notes: Summary['notes'] = [];
  const total = pass.unpacks ? context.unpacked : { size: 0, data: 0 };
  let [taken, size] = [0, 0];

  function advance(): void {
    signal.throwIfAborted();
    if (pass.size) report.update(size, pass.size);
    else report.update(taken, pass.stored.size);
  }
  async function* chunks(): AsyncIterable<Buffer> {
    for await (const chunk of chunksOf(pass.stored)) {
      advance();
      yield chunk;
      taken += chunk.length;
    }
  }
  const tools: PassTools = {
    chunks: chunks(),
    count(length, allZeros) {
      size += length;
      if ((total.size += length) > limits.size) throw bomb(limits.size);
      if (!allZeros && (total.data += length) > limits.data)
        throw bomb(limits.data, ' of data other than zeros');
      advance();
    },
    write: (bytes, offset) => destination.write(bytes, offset),
    note: (doubt) => void notes.push(doubt),
  };
  try {
    return { table: await pass.run(tools), notes };
  } catch (error) {
    // A decoder's complaint says only "it", where a source's names its file.
    if (signal.aborted || !(error instanceof VdmountError) || error.code !== 'EIO' || error.image)
      throw error;
    throw new VdmountError('EIO', `it does not unpack past ${formatSize(size)}: ${error.reason}`, {
      cause: error,
    });
  } finally {
    report.end();
  }
}
