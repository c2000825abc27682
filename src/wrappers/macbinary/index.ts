// The data fork of a MacBinary file.
import { damaged, unsupported } from '../../base/error.js';
import { alignUp, KiB } from '../../base/units.js';
import { slice } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import type { InnerFile, WrapperOpener } from '../wrapper.js';
import { BLOCK, HEADER, isSound } from './probe.js';

/** The resource that says where an NDIF image's sectors are. */
const CHUNK_TABLE = 'bcem';
/** A resource fork ends in its map, which lists the types. */
const LONGEST_MAP = 64 * KiB;

async function isNdif(fork: Disk): Promise<boolean> {
  const length = Math.min(fork.size, LONGEST_MAP);
  return (await readBytes(fork, fork.size - length, length, 'the resource fork')).includes(CHUNK_TABLE);
}

export async function unwrap({ file, name, given }: WrapperOpener): Promise<InnerFile> {
  const head = await readBytes(file, 0, BLOCK, 'the MacBinary header');
  if (!isSound(head)) throw damaged('its MacBinary header fails its checksum');
  const { type, dataLength, resourceLength, secondHeaderLength } = HEADER.read(head);
  const dataAt = BLOCK + alignUp(secondHeaderLength, BLOCK);
  const resourceAt = dataAt + alignUp(dataLength, BLOCK);
  if ((resourceLength ? resourceAt + resourceLength : dataAt + dataLength) > file.size)
    throw damaged('this MacBinary file is truncated');
  if (!given && resourceLength > 0 && (await isNdif(slice(file, resourceAt, resourceLength)))) {
    throw unsupported(
      'this is a Disk Copy 6 (NDIF) image in MacBinary: convert it first, with hdiutil convert. If it was saved as read/write, use --in macbinary, or -f macbinary',
    );
  }
  if (dataLength === 0) throw unsupported('this MacBinary file has no data fork, so it holds no disk');
  return {
    file: slice(file, dataAt, dataLength),
    name: name.replace(/(?<=.)\.(bin|macbin)$/i, ''),
    facts: [['Mac file type', type.toString('latin1')]],
  };
}
