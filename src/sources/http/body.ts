// A small reply, gathered in memory.
import { VdmountError } from '../../base/error.js';
import { formatSize } from '../../base/units.js';

/** `start` gives what takes a body, and drops any earlier one: a mirror that failed may have sent a part. */
export function wholeBody(limit: number): { start: () => (chunk: Buffer) => void; bytes: () => Buffer } {
  const chunks: Buffer[] = [];
  let size = 0;
  function keep(chunk: Buffer): void {
    size += chunk.length;
    if (size > limit) throw new VdmountError('EFBIG', `it is larger than ${formatSize(limit)}`);
    chunks.push(Buffer.from(chunk));
  }
  return {
    start() {
      size = chunks.length = 0;
      return keep;
    },
    bytes: () => Buffer.concat(chunks),
  };
}
