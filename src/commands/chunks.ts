import { alignDown } from '../base/units.js';
import { CHUNK, pieces, type Range } from './copy.js';

/**
 * Groups ranges by the chunk that they lie in, so that no two workers share a cluster. The ranges come in
 * order and do not overlap. Those that touch are merged.
 */
export async function* byChunk(ranges: AsyncIterable<Range>): AsyncIterable<Range[]> {
  let chunk: Range[] = [];
  for await (const range of ranges) {
    for (const piece of pieces(range, CHUNK)) {
      const last = chunk.at(-1);
      if (last && alignDown(last[0], CHUNK) !== alignDown(piece[0], CHUNK)) {
        yield chunk;
        chunk = [piece];
      } else if (last?.[1] === piece[0]) last[1] = piece[1];
      else chunk.push(piece);
    }
  }
  if (chunk.length > 0) yield chunk;
}
