// A tar archive. Its members are read in place.
import { slice } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { unsupported } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { printable } from '../../base/text.js';
import { memberPath } from '../archive.js';
import type { Archive, ArchiveFile, SymbolicLink, WrapperOpener } from '../wrapper.js';
import { BLOCK, TYPE } from './layout.js';
import { listTar, NAME_ENCODING, type TarEntry } from './list.js';
import { isPlainlyArchive, XVA_DESCRIPTOR } from './probe.js';
import { sparseDisk, splitLeadingMap } from './sparse.js';

/** A class, since a hundred thousand of these should not each have a function of their own. */
class TarFile implements ArchiveFile {
  readonly size: number;

  constructor(
    private readonly archive: WrapperOpener,
    private readonly entry: TarEntry,
  ) {
    this.size = entry.sparse?.size ?? entry.size;
  }

  async open(): Promise<Disk> {
    const { path, at, size, sparse } = this.entry;
    const stored = slice(this.archive.file, at, size);
    if (!sparse) return stored;
    const { major = 0 } = sparse;
    if (major > 1) throw unsupported(`it is a sparse file of version ${major}: unpack it first, with tar -x`);
    const { map, data } = major === 1 ? await splitLeadingMap(stored) : { map: sparse.map, data: stored };
    return sparseDisk(`${this.archive.label}/${printable(path)}`, this.size, map, data);
  }
}

/** As when it is unpacked, a later member replaces an earlier one of its name. */
export async function tarMembers(opener: WrapperOpener): Promise<Map<string, ArchiveFile | SymbolicLink>> {
  const members = new Map<string, ArchiveFile | SymbolicLink>();
  for await (const entry of listTar(opener.file, opener.signal, opener.encoding)) {
    const { path, type, linkPath } = entry;
    // The oldest archives mark a folder by its name alone.
    if (path === '' || path.endsWith('/')) continue;
    const linked = type === TYPE.hardLink ? members.get(memberPath(linkPath)) : undefined;
    if (linked) members.set(path, linked);
    else if (type === TYPE.symbolicLink) members.set(path, { target: async () => linkPath });
    else if (entry.sparse || TYPE.files.includes(type)) members.set(path, new TarFile(opener, entry));
  }
  return members;
}

export async function unwrap(opener: WrapperOpener): Promise<Archive> {
  const head = await readBytes(opener.file, 0, BLOCK, 'a tar header');
  const members = await tarMembers(opener);
  // Its disks are folders of 1 MiB pieces, the first of which looks like a disk.
  if (members.has(XVA_DESCRIPTOR))
    throw unsupported(
      'this is a XenServer XVA export: unpack it with tar -x, and join its pieces with xva-img',
    );
  return { members, namesIn: NAME_ENCODING, mayBeRaw: !isPlainlyArchive({ head, name: opener.name }) };
}
