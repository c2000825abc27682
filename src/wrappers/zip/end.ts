// The records at the end of a zip archive, which say where its directory is.
import { concat } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { hasMagic } from '../../disk/sample.js';
import { END, END64, LOCATOR, MAX_COMMENT, SIGNATURE, WRAP } from './layout.js';

const MAX_VOLUMES = 65_535;

/** Opens a volume before the last, counted from 0. */
export type OpenVolume = (number: number) => Promise<Disk>;

export interface ZipEnd {
  /** All volumes, joined. Every place counts from its start. */
  file: Disk;
  volumes: number;
  comment: Buffer;
  count: number;
  directoryAt: number;
  directorySize: number;
  zip64: boolean;
  /** Set if the archive passes 4 GiB without zip64, so that its offsets have wrapped. */
  wrapped: boolean;
  /** The place that an offset within a volume means. */
  placeOf(volume: number, offset: number): number;
}

/** A comment can hold the signature too, so a record that ends with the file beats one with bytes after it. */
function findEnd(tail: Buffer): number {
  let padded: number | undefined;
  for (let at = tail.length - END.size; at >= 0; at--) {
    if ((at = tail.lastIndexOf(SIGNATURE.end, at, 'latin1')) < 0) break;
    const after = at + END.size + END.read(tail, at).commentLength;
    if (after === tail.length) return at;
    if (after < tail.length) padded ??= at;
  }
  if (padded !== undefined) return padded;
  throw damaged('the zip archive has no directory at its end: it is truncated, or a later volume is missing');
}

async function earlierVolumes(count: number, open?: OpenVolume): Promise<Disk[]> {
  if (count >= MAX_VOLUMES) throw damaged(`the zip archive claims more than ${MAX_VOLUMES} volumes`);
  if (count > 0 && !open) throw unsupported('this is the last volume of a split zip archive');
  const volumes = [];
  while (volumes.length < count) volumes.push(await open!(volumes.length));
  return volumes;
}

/** Where the zip64 record is, of the `places` where it may be. */
async function findEnd64(file: Disk, places: number[]): Promise<{ at: number; bytes: Buffer }> {
  for (const at of places.filter((place) => place >= 0 && place + END64.size <= file.size)) {
    const bytes = await readBytes(file, at, END64.size, 'the zip64 end record');
    if (hasMagic(bytes, SIGNATURE.end64)) return { at, bytes };
  }
  throw damaged('the zip64 end record is missing, or a volume has the wrong size');
}

async function startsDirectory(file: Disk, at: number): Promise<boolean> {
  return hasMagic(await readBytes(file, at, SIGNATURE.central.length, 'the directory'), SIGNATURE.central);
}

export async function readEnd(last: Disk, openVolume?: OpenVolume): Promise<ZipEnd> {
  const length = Math.min(last.size, LOCATOR.size + END.size + MAX_COMMENT);
  const tail = await readBytes(last, last.size - length, length, 'the end of the archive');
  const inTail = findEnd(tail);
  const end = END.read(tail, inTail);
  const located = inTail >= LOCATOR.size && hasMagic(tail, SIGNATURE.locator, inTail - LOCATOR.size);
  const locator = located ? LOCATOR.read(tail, inTail - LOCATOR.size) : undefined;

  const earlier = await earlierVolumes(locator ? locator.volumes - 1 : end.lastVolume, openVolume);
  const file = earlier.length > 0 ? concat([...earlier, last]) : last;
  const starts = [0];
  for (const { size } of earlier) starts.push(starts.at(-1)! + size);
  const startOf = (volume: number): number => starts[earlier.length > 0 ? volume : 0] ?? NaN;

  const endAt = file.size - length + inTail;
  const end64 =
    locator &&
    (await findEnd64(file, [endAt - LOCATOR.size - END64.size, startOf(locator.volume) + locator.at]));
  const { count, directorySize, directoryVolume, directoryAt } = end64 ? END64.read(end64.bytes) : end;
  // The directory ends where these records start. If it claims to end earlier, something was put before the archive.
  const claimed = startOf(directoryVolume) + directoryAt;
  const gap = (end64?.at ?? endAt) - directorySize - claimed;
  if (!(gap >= 0))
    throw damaged('the zip archive is shorter than its directory says: a part of it is missing');
  const shift = gap > 0 && earlier.length === 0 && (await startsDirectory(file, claimed + gap)) ? gap : 0;
  const wrapped = !end64 && shift > 0 && shift % WRAP === 0;
  return {
    ...{ file, count, directorySize, wrapped },
    volumes: starts.length,
    comment: Buffer.from(tail.subarray(inTail + END.size, inTail + END.size + end.commentLength)),
    directoryAt: claimed + shift,
    zip64: end64 !== undefined,
    placeOf: (volume, offset) => startOf(volume) + offset + (wrapped ? 0 : shift),
  };
}
