// OVA: a tar of an OVF descriptor and its disks, each of which may be cut into chunks.
import { concat } from '../../disk/compose.js';
import { damaged } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { CHUNK_NAME } from '../archive.js';
import { tarMembers } from '../tar/index.js';
import type { Archive, ArchiveFile, Chunk, SymbolicLink, WrapperOpener } from '../wrapper.js';

class ChunkedFile implements ArchiveFile {
  readonly chunks: Chunk[] = [];
  size = 0;

  add(file: ArchiveFile): void {
    this.chunks.push({ file, offset: this.size });
    this.size += file.size;
  }

  async open(): ReturnType<ArchiveFile['open']> {
    return concat(await Promise.all(this.chunks.map(({ file }) => file.open())));
  }
}

export async function unwrap(opener: WrapperOpener): Promise<Archive> {
  const members = new Map<string, ArchiveFile | SymbolicLink>();
  for (const [path, member] of await tarMembers(opener)) {
    const [, name, number] = CHUNK_NAME.exec(path) ?? [];
    if (name === undefined || 'target' in member) {
      members.set(path, member);
      continue;
    }
    const whole = Number(number) === 0 ? new ChunkedFile() : members.get(name);
    if (!(whole instanceof ChunkedFile) || whole.chunks.length !== Number(number))
      throw damaged(`a chunk of ${printable(name)} is missing or out of order`);
    whole.add(member);
    members.set(name, whole);
  }
  return { members };
}
