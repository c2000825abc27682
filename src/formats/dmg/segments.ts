// The files of a DMG. Each has a trailer, and their data forks are one stream.
import { slice } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, hasCode, unsupported, VdmountError } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { hasMagic, sampleOf } from '../../disk/sample.js';
import { printable } from '../../base/text.js';
import { SECTOR } from '../../base/units.js';
import type { Opener } from '../format.js';
import { LIMITS, TRAILER, TRAILER_MAGIC, type Trailer } from './layout.js';

export interface Segment {
  name: string;
  file: Disk;
  trailer: Trailer & { comesFirst?: true };
}

async function readTrailer(file: Disk): Promise<Segment['trailer'] | undefined> {
  // A file that QEMU fetches for us may have been padded to whole sectors.
  const length = Math.min(file.size, 2 * SECTOR - 1);
  const tail = await readBytes(file, file.size - length, length, 'the trailer');
  const at = length < SECTOR ? -1 : tail.lastIndexOf(TRAILER_MAGIC, length - SECTOR, 'latin1');
  if (at >= 0) return TRAILER.read(tail, at);
  const { head } = await sampleOf(file, '');
  return hasMagic(head, TRAILER_MAGIC) ? { ...TRAILER.read(head), comesFirst: true } : undefined;
}

/** `what` names the part if it does not lie in the file. */
export function partOf({ name, file }: Segment, at: number, length: number, what: string): Disk {
  if (at + length > file.size) throw damaged(`${what} lies past the end of ${printable(name)}`);
  return slice(file, at, length);
}

export function dataForkOf(segment: Segment): Disk {
  return partOf(segment, segment.trailer.dataAt, segment.trailer.dataLength, 'the data fork');
}

async function openSegment(opener: Opener, first: Trailer, number: number): Promise<Segment> {
  const suffix = opener.name.endsWith('.DMG') ? 'DMGPART' : 'dmgpart';
  const name = `${opener.name.replace(/\.dmg$/i, '')}.${String(number).padStart(3, '0')}.${suffix}`;
  const which = `segment ${number} of ${first.segments}, ${printable(name)},`;
  const file = await opener.sibling(name).catch((error: unknown) => {
    throw hasCode(error, 'ENOENT') ? new VdmountError('ENOENT', `${which} is missing`) : error;
  });
  const trailer = await readTrailer(file);
  if (!trailer) throw damaged(`${which} has no trailer, and may be truncated`);
  if (!trailer.setId.equals(first.setId)) throw damaged(`${which} belongs to another image`);
  if (trailer.segment !== number) throw damaged(`${which} says that it is segment ${trailer.segment}`);
  return { name, file, trailer };
}

export async function openSegments(opener: Opener): Promise<[Segment, ...Segment[]]> {
  const { name, file } = opener;
  const trailer = await readTrailer(file);
  if (!trailer) throw damaged('this is no DMG: it has no trailer, and may be truncated');
  if (trailer.segments > 1 && trailer.segment > 1) {
    const first = /\.\d+\.dmgpart$/i.test(name) ? name.replace(/\d+\.(dmg)part$/i, '$1') : 'the .dmg';
    throw unsupported(`this is segment ${trailer.segment} of a DMG: name ${printable(first)}`);
  }
  if (trailer.segments > LIMITS.segments) throw unsupported(`it has more than ${LIMITS.segments} segments`);
  const segments: [Segment, ...Segment[]] = [{ name, file, trailer }];
  for (let number = 2; number <= trailer.segments; number++)
    segments.push(await openSegment(opener, trailer, number));
  return segments;
}
