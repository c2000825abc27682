// Reads of plainly stored, cached bytes go from the file to the socket at once, with no promise and mostly no buffer.
// Finding the bytes and taking them happen in one turn of the loop, so no write can move them in between.
import { readSync } from 'node:fs';
import { damaged } from '../../../base/error.js';
import { MiB } from '../../../base/units.js';
import { borrow, giveBack } from '../../../disk/buffers.js';
import type { Disk, FileRange } from '../../../disk/disk.js';
import { packedRanges, packRanges } from '../../../disk/file-ranges.js';
import { nativeSocket } from '../../../native/socket.js';
import type { Request } from './messages.js';

/** Little of a longer one would fit into the socket. */
const LONGEST = 2 * MiB;

/** Fills `into` with the last bytes of the ranges. */
function readTail(ranges: FileRange[], into: Buffer): void {
  for (let end = into.length, index = ranges.length - 1; end > 0; index--) {
    const { fd, at, length } = ranges[index]!;
    const count = Math.min(end, length);
    end -= count;
    if (readSync(fd, into, end, count, at + length - count) < count) throw damaged('the file ends too soon');
  }
}

/**
 * Sends `header` and the bytes that the request asks for, as far as the socket has room. Nothing if that was not begun.
 * Otherwise what is left, for the caller to send, with its buffer to give back. If this throws, the reply is cut short.
 */
export function sendDirectly(
  socket: number,
  disk: Disk,
  { offset, length }: Request,
  header: () => Buffer,
): { parts: Buffer[]; data?: Buffer } | undefined {
  const ranges = length > 0 && length <= LONGEST && packRanges(disk, offset, length);
  if (!ranges) return undefined;
  const head = header();
  const sent = nativeSocket.sendRanges(socket, head, packedRanges, ranges.length);
  if (sent <= 0) return undefined;
  if (sent === head.length + length) return { parts: [] };
  const data = borrow(Math.min(length, head.length + length - sent));
  try {
    readTail(ranges, data);
  } catch (error) {
    giveBack(data);
    throw error;
  }
  return { parts: sent < head.length ? [head.subarray(sent), data] : [data], data };
}
