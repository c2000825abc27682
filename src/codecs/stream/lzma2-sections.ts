// 7-Zip compresses on several cores by starting LZMA2 afresh now and then. From each such place it can be decoded apart.
import { availableParallelism } from 'node:os';
import { KiB, MiB } from '../../base/units.js';
import { slice } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { pause, readPadded } from '../../disk/io.js';
import type { FilterChain } from './method.js';

/** A chunk's first byte. From `packed` on, its low five bits are the high ones of the size. */
const CONTROL = {
  end: 0,
  storedAfresh: 1,
  stored: 2,
  packed: 0x80,
  withProperties: 0xc0,
  packedAfresh: 0xe0,
};
/** For the windows and buffers of all decoders but the first. */
const BUDGET = 56 * MiB;
const DECODER_BUFFERS = 6 * MiB;
/** Of 7-Zip's sections. A stream that has none is not walked to its end. */
const LONGEST_SECTION = 256 * MiB;

export interface Section {
  /** Where it starts once decoded. */
  offset: number;
  stored: Disk;
  method: FilterChain;
}

export function decodersFor({ filters }: FilterChain): number {
  const [code = 0] = filters[0]!.properties;
  const window = (2 + (code % 2)) * 2 ** (code >> 1) * 2 * KiB;
  return Math.min(availableParallelism(), 1 + Math.floor(BUDGET / (window + DECODER_BUFFERS)));
}

/** Each starts at a multiple of `unit`. Nothing if the stream is best decoded from its start, which also tells any damage. */
export async function sectionsOf(
  stored: Disk,
  method: FilterChain,
  unit: number,
): Promise<Section[] | undefined> {
  if (decodersFor(method) < 2) return undefined;
  const sections: Section[] = [];
  const header = Buffer.alloc(5);
  let start = { at: 0, offset: 0 };
  for (
    let [at, offset] = [0, 0];
    at < stored.size && offset - start.offset <= LONGEST_SECTION;
    await pause()
  ) {
    await readPadded(stored, header, at);
    const control = header[0]!;
    const isAfresh = control === CONTROL.storedAfresh || control >= CONTROL.packedAfresh;
    if (offset > start.offset && (control === CONTROL.end || (isAfresh && offset % unit === 0))) {
      const size = offset - start.offset;
      sections.push({
        offset: start.offset,
        stored: slice(stored, start.at, at - start.at),
        method: { ...method, size },
      });
      start = { at, offset };
    }
    if (control === CONTROL.end) return offset === method.size && sections.length > 1 ? sections : undefined;
    const size = header.readUInt16BE(1) + 1;
    if (control <= CONTROL.stored) [at, offset] = [at + 3 + size, offset + size];
    else if (control < CONTROL.packed) break;
    else {
      at += (control >= CONTROL.withProperties ? 6 : 5) + header.readUInt16BE(3) + 1;
      offset += (control % 32) * 64 * KiB + size;
    }
  }
  return undefined;
}
