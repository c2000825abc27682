// A zip archive, which may be split into volumes: disk.z01, disk.z02 and lastly disk.zip.
import { headOf } from '../../codecs/stream/packed-stream.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, hasCode } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { linkStoredIn, windowsMemberPath } from '../archive.js';
import type { Archive, ArchiveFile, SymbolicLink, WrapperOpener } from '../wrapper.js';
import { readZipDirectory, type ZipDirectory, type ZipEntry } from './directory.js';
import { openEntry, streamOf } from './entry.js';
import { FLAG, METHOD } from './layout.js';
import { NAME_ENCODING } from './names.js';

const VOLUME_NAME = /^(.*\.z)(?:ip(x?)|(x?)(\d\d+))$/is;

/** Opens the volume with a number from 1, or the last. */
async function openVolume({ name, file, sibling }: WrapperOpener, number?: number): Promise<Disk> {
  const [, stem, lastX, numberedX] = VOLUME_NAME.exec(name) ?? [];
  if (!stem)
    throw damaged('it is one volume of a split zip archive, and must be named .zip to find the others');
  const x = lastX ?? numberedX;
  const last = stem.endsWith('Z') ? 'IP' : 'ip';
  const wanted = stem + (number === undefined ? last + x : x + String(number).padStart(2, '0'));
  if (wanted === name) return file;
  return sibling(wanted).catch((error: unknown) => {
    throw hasCode(error, 'ENOENT') ? damaged(`its volume ${printable(wanted)} is missing`) : error;
  });
}

function memberOf(
  { unpacking }: WrapperOpener,
  zip: ZipDirectory,
  entry: ZipEntry,
): ArchiveFile | SymbolicLink {
  const { size, method, crc32, flags, isLink } = entry;
  const open = (): Promise<Disk> => openEntry(zip, entry, unpacking);
  const head = async (length: number): Promise<Buffer | undefined> =>
    headOf(await streamOf(zip, entry, unpacking), length);
  const inPlace = method === METHOD.stored && !(flags & FLAG.encrypted);
  const file = { size, crc32, open, head: inPlace ? undefined : head };
  return isLink ? linkStoredIn(file) : file;
}

export async function unwrap(opener: WrapperOpener): Promise<Archive> {
  const isEarlierVolume = VOLUME_NAME.exec(opener.name)?.[4] !== undefined;
  const zip = await readZipDirectory(isEarlierVolume ? await openVolume(opener) : opener.file, {
    openVolume: (number) => openVolume(opener, number + 1),
    rename: (name) => (/[/\\]$/.test(name) ? undefined : windowsMemberPath(name)),
    encoding: opener.encoding,
    signal: opener.signal,
  });
  function get(path: string): ArchiveFile | SymbolicLink | undefined {
    const entry = zip.entry(path);
    if (!entry) return undefined;
    return memberOf(opener, zip, entry);
  }
  return {
    members: { keys: () => zip.names(), get },
    namesIn: NAME_ENCODING,
    facts: zip.volumes > 1 ? [['Volumes', String(zip.volumes)]] : [],
  };
}
