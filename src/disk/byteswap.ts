// A disk with the two bytes of each pair exchanged, as dumps made through a 16-bit bus of the other order need.
import { alignDown, alignUp } from '../base/units.js';
import { withBuffer } from './buffers.js';
import { isWritable, type Disk, type Extent, type WritableDisk } from './disk.js';

/** `disk` has an even size. The result is writable if that is, and does not close it. */
export function byteswapped(disk: Disk): Disk {
  const pairsAround = (offset: number, length: number): [start: number, length: number] => {
    const start = alignDown(offset, 2);
    return [start, alignUp(offset + length, 2) - start];
  };
  const readable: Disk = {
    size: disk.size,
    async read(into, offset) {
      const [start, length] = pairsAround(offset, into.length);
      if (length === into.length) return disk.read(into, offset).then(() => void into.swap16());
      await withBuffer(length, async (pairs) => {
        await disk.read(pairs, start);
        pairs.swap16().copy(into, 0, offset - start);
      });
    },
    async *extents(offset, length): AsyncIterable<Extent> {
      const end = offset + length;
      for await (const { kind, depth, ...below } of disk.extents(...pairsAround(offset, length))) {
        const reach = below.offset + below.length;
        // A pair that lies in two extents may hold data.
        const until = Math.min(end, alignDown(reach, 2));
        if (until > offset) yield { offset, length: until - offset, kind, depth };
        offset = Math.max(offset, until);
        const next = Math.min(end, alignUp(reach, 2));
        if (next > offset) yield { offset, length: next - offset, kind: 'data', depth };
        offset = Math.max(offset, next);
      }
    },
    willRead: disk.willRead?.bind(disk),
    close: async () => {},
  };
  if (!isWritable(disk)) return readable;

  /** A byte without its partner goes to that one's place, so that nothing is read, and writers need no lock. */
  async function change(
    offset: number,
    length: number,
    put: (start: number, end: number, at: number) => Promise<void>,
  ): Promise<void> {
    if (length === 0) return;
    const [first, last] = [offset % 2, length - ((offset + length) % 2)];
    if (first > 0) await put(0, 1, offset - 1);
    if (last > first) await put(first, last, offset + first);
    if (last < length) await put(last, length, offset + length);
  }
  const writable: WritableDisk = {
    ...readable,
    write: (data, offset) =>
      change(offset, data.length, (start, end, at) =>
        withBuffer(end - start, (copy) => {
          data.copy(copy, 0, start, end);
          return disk.write(copy.length > 1 ? copy.swap16() : copy, at);
        }),
      ),
    zero: (offset, length) => change(offset, length, (start, end, at) => disk.zero(at, end - start)),
    flush: () => disk.flush(),
  };
  return writable;
}
