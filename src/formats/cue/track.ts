// A data track's sectors as they are stored, and the disk that their user data makes.
import { isZero, withBuffer } from '../../disk/buffers.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, explain } from '../../base/error.js';
import { readPadded } from '../../disk/io.js';
import type { Salvage } from '../../disk/salvage.js';
import {
  FORM_2_DATA,
  hasSync,
  HEADER_SIZE,
  HEADERLESS_SECTOR,
  isScrambled,
  MODE_AT,
  RAW_SECTOR,
  SUBHEADER,
  USER_DATA,
} from './layout.js';

export interface Track {
  number: number;
  file: Disk;
  /** Where its first sector lies in the file. */
  start: number;
  sectors: number;
  /** How many bytes of the file each sector takes. */
  stride: number;
}

/** The sectors from `first` up to `end`, which may lie outside the track. */
export function partOf(track: Track, first: number, end = track.sectors): Track {
  return { ...track, start: track.start + first * track.stride, sectors: end - first };
}

/** What a stored sector turns out to be. `plain` is user data alone, and `empty` is mode 0. */
export type Sector =
  | { kind: 'plain' | 'empty' | 'mode 1' | 'form 1' | 'form 2'; dataAt: number }
  | { kind: 'unreadable'; reason: string };

/** How many sectors are read at once. */
export const BATCH = 400;
const SAMPLES = 8;

/** A sector's own header counts, since sheets often give the wrong mode. `stored` is shorter at a file's end. */
export function sectorOf(stored: Buffer, stride: number): Sector {
  if (stored.length < Math.min(stride, RAW_SECTOR))
    return { kind: 'unreadable', reason: 'lies past the end of the file, which may be truncated' };
  if (stride === USER_DATA) return { kind: 'plain', dataAt: 0 };
  let subheaderAt = 0;
  if (stride !== HEADERLESS_SECTOR) {
    if (!hasSync(stored))
      return { kind: 'unreadable', reason: 'is no data sector: it lacks the sync pattern' };
    if (isScrambled(stored)) return { kind: 'unreadable', reason: 'is scrambled: descramble the dump first' };
    // The upper bits mark the blocks that link two recordings.
    const mode = stored[MODE_AT]! & 0x1f;
    if (mode < 2) return { kind: mode === 0 ? 'empty' : 'mode 1', dataAt: HEADER_SIZE };
    if (mode > 2) return { kind: 'unreadable', reason: `has an unknown mode (${mode})` };
    subheaderAt = HEADER_SIZE;
  }
  const form2 = stored[subheaderAt + SUBHEADER.submodeAt]! & SUBHEADER.form2;
  return { kind: form2 ? 'form 2' : 'form 1', dataAt: subheaderAt + SUBHEADER.size };
}

/** Reads `count` sectors, which are at most a batch, and shows each to `visit`. */
export function visitSectors(
  { file, start, stride }: Track,
  first: number,
  count: number,
  visit: (stored: Buffer, index: number) => void,
): Promise<void> {
  const at = start + first * stride;
  return withBuffer(count * stride, async (buffer) => {
    await readPadded(file, buffer, at);
    const present = buffer.subarray(0, Math.max(0, file.size - at));
    for (let index = 0; index < count; index++)
      visit(present.subarray(index * stride, (index + 1) * stride), first + index);
  });
}

export async function storedSector(track: Track, index: number): Promise<Buffer> {
  let copy!: Buffer;
  await visitSectors(track, index, 1, (stored) => (copy = Buffer.from(stored)));
  return copy;
}

/** A few sectors from all over the track. */
export function sampleSectors(track: Track): Promise<Buffer[]> {
  const indexes = Array.from({ length: SAMPLES }, (_, part) => Math.floor((track.sectors * part) / SAMPLES));
  return Promise.all([...new Set(indexes)].map((index) => storedSector(track, index)));
}

/** Whether it is a sector of form 2 that holds something past the part which is shown. */
export function losesData(stored: Buffer, sector: Sector): boolean {
  return sector.kind === 'form 2' && !isZero(stored, sector.dataAt + USER_DATA, sector.dataAt + FORM_2_DATA);
}

export interface TrackListener {
  label: string;
  salvage?: Salvage;
  onLostData?(): void;
}

/** For a look at a disc as it opens. Damage is told when it is read, and does not keep the rest from opening. */
export const UNTOLD: TrackListener = { label: '', salvage() {} };

/** `at` is where the track lies in the disk that the listener knows, in bytes. */
export function trackDisk(track: Track, { label, salvage, onLostData }: TrackListener, at = 0): Disk {
  function copySector(stored: Buffer, index: number, into: Buffer, offset: number): void {
    const sector = sectorOf(stored, track.stride);
    const skip = Math.max(0, offset - index * USER_DATA);
    const target = into.subarray(index * USER_DATA + skip - offset, (index + 1) * USER_DATA - offset);
    if (sector.kind === 'unreadable') {
      const reason = `a sector of track ${track.number} ${sector.reason}`;
      if (!salvage) throw damaged(reason, { offset: at + index * USER_DATA });
      salvage(at + index * USER_DATA, USER_DATA, reason);
      target.fill(0);
      return;
    }
    if (losesData(stored, sector)) onLostData?.();
    stored.copy(target, 0, sector.dataAt + skip);
  }

  return {
    size: track.sectors * USER_DATA,
    async read(into, offset) {
      const end = Math.ceil((offset + into.length) / USER_DATA);
      try {
        for (let first = Math.floor(offset / USER_DATA); first < end; first += BATCH) {
          await visitSectors(track, first, Math.min(BATCH, end - first), (stored, index) =>
            copySector(stored, index, into, offset),
          );
        }
      } catch (error) {
        throw explain(error, { image: label || undefined, offset: at + offset });
      }
    },
    async *extents(offset, length) {
      if (length > 0) yield { offset, length, kind: 'data', depth: 0 };
    },
    close: async () => {},
  };
}
