// A 7z archive. A stored file is read in place. Any other is a part of a folder, which is decoded once for all its files.
import { slice, zeros } from '../../disk/compose.js';
import { headOf, openPacked } from '../../codecs/stream/packed-stream.js';
import type { Disk } from '../../disk/disk.js';
import { pause } from '../../disk/io.js';
import { MiB } from '../../base/units.js';
import { linkStoredIn, windowsMemberPath } from '../archive.js';
import type { Archive, ArchiveFile, SymbolicLink, WrapperOpener } from '../wrapper.js';
import { isStored, streamOf } from './folder.js';
import { readHeader } from './header.js';
import { damagedHeader } from './reader.js';
import type { Folder } from './streams.js';

/** To look at a file further into a solid folder than this, the folder is unpacked. */
const FURTHEST_HEAD = 12 * MiB;

const emptyFile = (): ArchiveFile => ({ size: 0, open: async () => zeros(0) });

/** A folder's data, which stays open for as long as one of its files is. */
class SharedFolder {
  #disk?: Promise<Disk>;
  #users = 0;

  constructor(
    readonly opener: WrapperOpener,
    readonly folder: Folder,
  ) {}

  async open(offset: number, size: number): Promise<Disk> {
    const { opener, folder } = this;
    const disk = await (this.#disk ??= openPacked(streamOf(opener, folder), opener.unpacking));
    this.#users++;
    const close = async (): Promise<void> => {
      if (--this.#users > 0) return;
      this.#disk = undefined;
      await disk.close();
    };
    return { ...slice(disk, offset, size), close };
  }
}

class FolderFile implements ArchiveFile {
  constructor(
    protected readonly shared: SharedFolder,
    protected readonly offset: number,
    readonly size: number,
    readonly crc32?: number,
  ) {}

  open(): Promise<Disk> {
    return this.shared.open(this.offset, this.size);
  }
}

class CompressedFile extends FolderFile {
  async head(length: number): Promise<Buffer | undefined> {
    const end = this.offset + Math.min(length, this.size);
    if (end > FURTHEST_HEAD) return undefined;
    const bytes = await headOf(streamOf(this.shared.opener, this.shared.folder), end);
    return bytes && Buffer.from(bytes.subarray(this.offset));
  }
}

function* filesIn(opener: WrapperOpener, folders: Folder[]): Iterator<ArchiveFile, undefined> {
  for (const folder of folders) {
    const [shared, stored] = [new SharedFolder(opener, folder), isStored(folder)];
    let offset = 0;
    for (const { size, crc32 = folder.parts.length === 1 ? folder.crc32 : undefined } of folder.parts) {
      yield new (stored ? FolderFile : CompressedFile)(shared, offset, size, crc32);
      offset += size;
    }
  }
}

export async function unwrap(opener: WrapperOpener): Promise<Archive> {
  const { folders, entries } = await readHeader(opener);
  const [files, members] = [filesIn(opener, folders), new Map<string, ArchiveFile | SymbolicLink>()];
  let count = 0;
  for (const { name, kind, isLink } of entries) {
    if (++count % 1024 === 0) await pause(opener.signal);
    if (kind === 'other') continue;
    const file = kind === 'empty' ? emptyFile() : files.next().value;
    if (!file) throw damagedHeader();
    members.set(
      windowsMemberPath(name || opener.name.replace(/\.7z$/i, '') || 'disk'),
      isLink ? linkStoredIn(file) : file,
    );
  }
  return { members };
}
