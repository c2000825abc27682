// What a map can point to, and the streams that are stored nowhere.
import { MappedDisk, type LostRun, type Run } from '../../disk/block-map.js';
import { allData, type Disk, type Extent } from '../../disk/disk.js';
import type { Salvage } from '../../disk/salvage.js';
import { MiB } from '../../base/units.js';
import { SCHEMA } from './layout.js';
import type { Segment } from './volume.js';

export type Located = Run | LostRun;

export interface Stream {
  readonly size: number;
  /** The run that starts at `offset`, which lies within the stream. */
  locate(offset: number): Located | Promise<Located>;
  close?(): void;
}

export const UNREADABLE = `${SCHEMA}UnreadableData`;
export const UNKNOWN = `${SCHEMA}UnknownData`;

const ENDLESS = Number.MAX_SAFE_INTEGER;
const WORDS = new Map([
  [UNREADABLE, 'UNREADABLEDATA'],
  [UNKNOWN, 'UNKNOWN'],
]);

/** A pattern starts anew with each MiB. */
function repeating(pattern: Buffer): Stream {
  const file: Disk = {
    size: MiB,
    async read(into, offset) {
      const skip = offset % pattern.length;
      into.fill(Buffer.concat([pattern.subarray(skip), pattern.subarray(0, skip)]));
    },
    extents: allData,
    close: async () => {},
  };
  return {
    size: ENDLESS,
    locate: (offset) => ({ kind: 'stored', file, at: offset % MiB, length: MiB - (offset % MiB) }),
  };
}

export function symbolicStream(urn: string): Stream | undefined {
  const word = WORDS.get(urn);
  if (word) return repeating(Buffer.from(word));
  const name = urn.startsWith(SCHEMA) ? urn.slice(SCHEMA.length) : '';
  const byte = name === 'Zero' ? '00' : /^SymbolicStream([\da-fA-F]{2})$/.exec(name)?.[1];
  if (byte === '00') return { size: ENDLESS, locate: () => ({ kind: 'zero', length: ENDLESS }) };
  return byte ? repeating(Buffer.from(byte, 'hex')) : undefined;
}

export function missingStream(reason: string): Stream {
  return { size: ENDLESS, locate: () => ({ kind: 'lost', length: ENDLESS, reason }) };
}

export function segmentStream({ file, at, size }: Segment): Stream {
  return { size, locate: (offset) => ({ kind: 'stored', file, at: at + offset, length: size - offset }) };
}

/** The first `size` bytes of a stream. They lie in several files or in none, so its extents give no places. */
export class StreamDisk extends MappedDisk {
  constructor(stream: Stream, label: string, size: number, salvage?: Salvage, close?: () => Promise<void>) {
    super({
      label,
      size,
      locate: (offset) => stream.locate(offset),
      // A map may point into the middle of a chunk, whose start then lies before the disk's.
      salvage:
        salvage && ((offset, length, why) => salvage(Math.max(0, offset), length + Math.min(0, offset), why)),
      close,
    });
  }

  override async *extents(offset: number, length: number): AsyncIterable<Extent> {
    for await (const extent of super.extents(offset, length)) yield { ...extent, at: undefined };
  }
}
