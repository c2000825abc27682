// Disks made of parts of other disks. Each is writable if its parts are, and closes none of them.
import {
  allData,
  foundInFiles,
  foundLike,
  isWritable,
  type Disk,
  type Extent,
  type WritableDisk,
} from './disk.js';
import { joinAll } from './io.js';
import { firstWhere } from '../base/search.js';

/** Where the bytes at an offset are: `length` of them, at `at` in `disk`. */
export interface Piece {
  disk: Disk;
  at: number;
  length: number;
}

/** A disk whose bytes are wherever `locate` says, which is asked anew at every use. */
export function pieced(size: number, parts: Disk[], locate: (offset: number) => Piece): Disk {
  function each(
    offset: number,
    length: number,
    act: (disk: WritableDisk, at: number, start: number, end: number) => Promise<void>,
  ): Promise<void> {
    const work: Promise<void>[] = [];
    for (let start = 0; start < length;) {
      const piece = locate(offset + start);
      const end = Math.min(length, start + piece.length);
      work.push(act(piece.disk as WritableDisk, piece.at, start, end));
      start = end;
    }
    return work.length === 1 ? work[0]! : joinAll(work);
  }

  const part = (bytes: Buffer, start: number, end: number): Buffer =>
    end - start === bytes.length ? bytes : bytes.subarray(start, end);

  const readable: Disk = {
    size,
    read: (into, offset) =>
      each(offset, into.length, (disk, at, start, end) => disk.read(part(into, start, end), at)),
    async *extents(offset, length) {
      for (const end = offset + length; offset < end;) {
        const piece = locate(offset);
        const take = Math.min(piece.length, end - offset);
        for await (const extent of piece.disk.extents(piece.at, take)) {
          yield { ...extent, offset: extent.offset - piece.at + offset };
        }
        offset += take;
      }
    },
    close: async () => {},
  };
  foundInFiles(readable, (offset, length, into) => {
    for (const end = offset + length; offset < end;) {
      const piece = locate(offset);
      const take = Math.min(piece.length, end - offset);
      if (!piece.disk.findInFiles?.(piece.at, take, into)) return false;
      offset += take;
    }
    return true;
  });
  // Readers work out what they will need only for a disk that takes the hint.
  if (parts.some((disk) => disk.willRead)) {
    readable.willRead = (offset, length) =>
      void each(offset, Math.min(length, size - offset), async (disk, at, start, end) =>
        disk.willRead?.(at, end - start),
      );
  }
  if (!parts.every(isWritable)) return readable;

  const writable: WritableDisk = {
    ...readable,
    write: (data, offset) =>
      each(offset, data.length, (disk, at, start, end) => disk.write(part(data, start, end), at)),
    zero: (offset, length) => each(offset, length, (disk, at, start, end) => disk.zero(at, end - start)),
    flush: () => joinAll(parts.map((disk) => disk.flush())),
  };
  return foundLike(writable, readable);
}

/** `length` bytes of `disk` from `start`, which must lie within it. */
export function slice<D extends Disk>(disk: D, start: number, length: number): Like<D> {
  return pieced(length, [disk], (offset) => ({
    disk,
    at: start + offset,
    length: length - offset,
  })) as Like<D>;
}

export function concat<D extends Disk>(disks: D[]): Like<D> {
  let size = 0;
  const ends = disks.map((disk) => (size += disk.size));
  return pieced(size, disks, (offset) => {
    const low = firstWhere(ends.length - 1, (index) => ends[index]! > offset);
    const disk = disks[low]!;
    const length = ends[low]! - offset;
    if (length <= 0) throw new RangeError(`offset ${offset} is past the end of the disk`);
    return { disk, at: disk.size - length, length };
  }) as Like<D>;
}

/** RAID 0. Every member gives as many whole chunks as the smallest has. */
export function stripe<D extends Disk>(disks: D[], chunk: number): Like<D> {
  const rows = Math.floor(Math.min(...disks.map((disk) => disk.size)) / chunk);
  return pieced(rows * chunk * disks.length, disks, (offset) => {
    const index = Math.floor(offset / chunk);
    const skip = offset - index * chunk;
    const at = Math.floor(index / disks.length) * chunk + skip;
    return { disk: disks[index % disks.length]!, at, length: chunk - skip };
  }) as Like<D>;
}

type Like<D extends Disk> = D extends WritableDisk ? WritableDisk : Disk;

/** A disk of zeros. */
export function zeros(size: number): Disk {
  return {
    size,
    read: async (into) => void into.fill(0),
    async *extents(offset, length): AsyncIterable<Extent> {
      if (length > 0) yield { offset, length, kind: 'hole', depth: 0 };
    },
    close: async () => {},
  };
}

/** The disk followed by a hole, to be at least `size` long. */
export function padded(disk: Disk, size: number): Disk {
  return disk.size < size ? concat([disk, zeros(size - disk.size)]) : disk;
}

/** A read-only disk of the given bytes. */
export function fromBytes(bytes: Buffer): Disk {
  return {
    size: bytes.length,
    read: async (into, offset) => void bytes.copy(into, 0, offset),
    extents: allData,
    close: async () => {},
  };
}

/** A disk whose writes change the given bytes. */
export function inMemory(bytes: Buffer): WritableDisk {
  return {
    ...fromBytes(bytes),
    write: async (data, offset) => void data.copy(bytes, offset),
    zero: async (offset, length) => void bytes.fill(0, offset, offset + length),
    flush: async () => {},
  };
}

/** `disk` without its means to write. */
export function readOnly(disk: Disk): Disk {
  const readable: Disk = {
    get size() {
      return disk.size;
    },
    read: (into, offset) => disk.read(into, offset),
    extents: (offset, length) => disk.extents(offset, length),
    willRead: disk.willRead?.bind(disk),
    close: async () => {},
  };
  return foundLike(readable, disk);
}
