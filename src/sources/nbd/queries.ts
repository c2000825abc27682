// Reads and block status for any range, within the block sizes that the server has set.
import { setMaxListeners } from 'node:events';
import type { Extent } from '../../disk/disk.js';
import { joinAll } from '../../disk/io.js';
import { alignDown, alignUp, GiB } from '../../base/units.js';
import type { Connection } from './connection.js';
import { ALLOCATION_CONTEXT, COMMAND, DEPTH_CONTEXT, STATE_ZERO } from './layout.js';
import type { Descriptor } from './replies.js';

const MAX_STATUS_SPAN = 2 * GiB;

/** The range widened to whole blocks. The last block of an export may be short. */
export function widen({ terms }: Connection, offset: number, length: number): [start: number, end: number] {
  return [alignDown(offset, terms.minimum), Math.min(terms.size, alignUp(offset + length, terms.minimum))];
}

export async function read(
  connection: Connection,
  into: Buffer,
  offset: number,
  signal?: AbortSignal,
): Promise<void> {
  const { maximum, size } = connection.terms;
  if (into.length === 0) return;
  if (offset + into.length > size) throw new RangeError(`offset ${offset} is past the end of the export`);
  const work: Promise<void>[] = [];
  const [start, end] = widen(connection, offset, into.length);
  if (signal && end - start > maximum) setMaxListeners(0, signal);
  for (let at = start; at < end; at += maximum) {
    const length = Math.min(maximum, end - at);
    work.push(
      connection.query({ command: COMMAND.read, offset: at, length, into, intoOffset: offset }, signal),
    );
  }
  await joinAll(work);
}

/**
 * At least one extent, in order from `offset`. They are `data` where the server cannot tell, and
 * `hole` only where QEMU's depth context says that the image does not hold the range.
 */
export async function status(
  connection: Connection,
  offset: number,
  length: number,
  signal?: AbortSignal,
): Promise<Extent[]> {
  const { contexts } = connection.terms;
  if (contexts.size === 0) return [{ offset, length, kind: 'data', depth: 0, at: offset }];
  const [start, stop] = widen(
    connection,
    offset,
    Math.min(length, MAX_STATUS_SPAN - (offset % MAX_STATUS_SPAN)),
  );
  const answer = new Map<string, Descriptor[]>();
  const request = { command: COMMAND.blockStatus, offset: start, length: stop - start, status: answer };
  await connection.query(request, signal);

  const unknown = (state: number): Descriptor[] => [{ length: stop - start, state }];
  const allocation = answer.get(ALLOCATION_CONTEXT) ?? unknown(0);
  const depths = answer.get(DEPTH_CONTEXT) ?? unknown(1);
  const extents: Extent[] = [];
  const end = Math.min(stop, offset + length);
  for (let at = start, a = 0, d = 0; at < end && a < allocation.length && d < depths.length;) {
    const [content, depth] = [allocation[a]!, depths[d]!];
    const step = Math.min(content.length, depth.length, end - at);
    const kind = depth.state === 0 ? 'hole' : content.state & STATE_ZERO ? 'zero' : 'data';
    const from = Math.max(at, offset);
    const last = extents.at(-1);
    at += step;
    if (last?.kind === kind) last.length += step;
    else if (at > from) extents.push({ offset: from, length: at - from, kind, depth: 0, at: from });
    if ((content.length -= step) === 0) a++;
    if ((depth.length -= step) === 0) d++;
  }
  // A server that answers in less than its own blocks may not have reached `offset`.
  return extents.length > 0
    ? extents
    : [{ offset, length: end - offset, kind: 'data', depth: 0, at: offset }];
}
