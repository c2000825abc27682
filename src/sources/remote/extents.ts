// What a server knows of holes. Only NBD has any such knowledge.
import { allData, type Extent } from '../../disk/disk.js';
import type { Link } from './link.js';

export async function* extentsOf(
  link: Link | undefined,
  offset: number,
  length: number,
): AsyncIterable<Extent> {
  for (const end = offset + length; offset < end;) {
    const extents = await link?.status(offset, end - offset);
    const last = extents?.at(-1);
    if (!last || last.offset + last.length <= offset) return yield* allData(offset, end - offset);
    yield* extents!;
    offset = last.offset + last.length;
  }
}
