// Which of a set's images are disks.
import { unsupported } from '../../base/error.js';
import { SECTOR } from '../../base/units.js';
import { layoutOf } from '../../volumes/disk-layout.js';
import type { Opener } from '../format.js';
import { SCHEMA } from './layout.js';
import { LOGICAL, type VolumeSet } from './set.js';
import { StreamDisk } from './stream.js';
import { Streams } from './streams.js';

const DISKS = ['DiskImage', 'VolumeImage'];
const FILES = ['FileImage', 'FolderImage', 'Folder'];
const STREAMS = ['Map', 'ImageStream'];

export function streamOfImage(set: VolumeSet, image: string): string {
  const candidates = set.graph.values(image, 'dataStream');
  return candidates.find((one) => set.volumeWith(`${one}/map`)) ?? candidates[0] ?? image;
}

/** The pmem tools store drivers and other files beside the memory, as images like any disk that they were given. */
async function startsLikeDisk(opener: Opener, set: VolumeSet, image: string): Promise<boolean> {
  const streams = new Streams(opener, set);
  const stream = await streams.open(streamOfImage(set, image));
  if (stream.size % SECTOR !== 0) return false;
  return (await layoutOf(new StreamDisk(stream, opener.label, stream.size))) !== undefined;
}

/** Some writers describe only the map or the stream. */
export async function disksIn(opener: Opener, set: VolumeSet): Promise<string[]> {
  const { graph } = set;
  if (graph.ofType('EncryptedStream', 'PasswordWrappedKeyBag', 'PublicKeyEncryptedKeyBag')[0])
    throw unsupported('this AFF4 volume is encrypted: decrypt it first, with pyaff4');
  const isMemory = (urn: string): boolean =>
    graph.is(urn, 'MemoryImage') ||
    graph.values(urn, 'category').some((one) => one.startsWith(`${SCHEMA}memory/`));
  const images = graph.ofType(...DISKS, 'ContiguousImage', 'DiscontiguousImage', 'Image');
  const hasMemory = [...images, ...graph.ofType('MemoryImage', ...STREAMS)].some(isMemory);
  const disks = [];
  for (const image of images.filter((urn) => !graph.is(urn, ...FILES) && !isMemory(urn))) {
    if (!hasMemory || graph.is(image, ...DISKS) || (await startsLikeDisk(opener, set, image)))
      disks.push(image);
  }
  if (disks.length > 0) return disks;
  if (hasMemory) throw unsupported('this AFF4 volume holds an image of memory, and no disk');
  if (graph.ofType(...FILES)[0]) throw unsupported(LOGICAL);
  const streams = STREAMS.map((type) => graph.ofType(type)).find((found) => found.length > 0);
  if (streams) return streams;
  if (graph.preStandard || graph.ofType('image', 'map')[0])
    throw unsupported(
      'this AFF4 volume is older than version 1.0 of the standard: export its disk first, with pyaff4',
    );
  throw unsupported('this AFF4 volume describes no disk; if it is one of a set, name the first');
}
