// A file that is the guest's disk with container parts around it. A write is checked against every
// part that it touches before any of it is carried out, so a refused write changes nothing.
import { isZero, ZEROS } from '../../disk/buffers.js';
import { concat, zeros } from '../../disk/compose.js';
import { foundLike, isWritable, type Disk, type WritableDisk } from '../../disk/disk.js';
import { VdmountError } from '../../base/error.js';

/** A piece of a container. */
export interface Part {
  bytes: Disk;
  /** Throws unless the part can take this write. */
  check?(data: Buffer, offset: number): void;
  /** Carries out a checked write. A part without it takes only the bytes that it already has. */
  apply?(data: Buffer, offset: number): Promise<void>;
}

interface Frame {
  before: Part[];
  after: Part[];
}

/** Zeros that fill up a sector or a block. There is nowhere to keep anything else. */
export function padding(size: number): Part {
  return {
    bytes: zeros(size),
    check(data) {
      if (isZero(data)) return;
      throw new VdmountError('ENOSPC', 'refused a write to padding that lies outside the disk');
    },
  };
}

export function framed(disk: Disk, { before, after }: Frame): Disk {
  const whole = concat([...before.map((part) => part.bytes), disk, ...after.map((part) => part.bytes)]);
  const start = before.reduce((sum, part) => sum + part.bytes.size, 0);
  const end = start + disk.size;
  const inside = (offset: number, length: number): boolean => offset >= start && offset + length <= end;

  const readable: Disk = {
    ...whole,
    read: (into, offset) =>
      inside(offset, into.length) ? disk.read(into, offset - start) : whole.read(into, offset),
  };
  if (!isWritable(disk)) return foundLike(readable, whole);

  /** What a write of `data`, or of zeros, puts in each part. */
  function* pieces(offset: number, length: number, data?: Buffer): Iterable<[Part, Buffer, number]> {
    let partStart = 0;
    for (const part of [...before, undefined, ...after]) {
      const partEnd = partStart + (part?.bytes ?? disk).size;
      const stop = Math.min(partEnd, offset + length);
      for (let at = Math.max(partStart, offset); part && at < stop; at += ZEROS.length) {
        const source = data?.subarray(at - offset) ?? ZEROS;
        yield [part, source.subarray(0, Math.min(ZEROS.length, stop - at)), at - partStart];
      }
      partStart = partEnd;
    }
  }

  const change = async (offset: number, length: number, data?: Buffer): Promise<void> => {
    if (offset + length > whole.size) throw new VdmountError('ENOSPC', 'this file cannot grow');
    for (const [part, bytes, at] of pieces(offset, length, data)) part.check?.(bytes, at);
    for (const [part, bytes, at] of pieces(offset, length, data)) await part.apply?.(bytes, at);
    const [from, to] = [Math.max(offset, start), Math.min(offset + length, end)];
    if (from >= to) return;
    if (data) await disk.write(data.subarray(from - offset, to - offset), from - start);
    else await disk.zero(from - start, to - from);
  };

  const writable: WritableDisk = {
    ...readable,
    write: (data, offset) =>
      inside(offset, data.length) ? disk.write(data, offset - start) : change(offset, data.length, data),
    zero: (offset, length) => change(offset, length),
    flush: () => disk.flush(),
  };
  return foundLike(writable, whole);
}
