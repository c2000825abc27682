// OVA: a tar of an OVF descriptor and its disks, each of which may be cut into chunks.
import { concat, slice } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { damaged } from '../../disk/error.js';
import { printable } from '../../disk/text.js';
import type { Archive, WrapperOpener } from '../wrapper.js';
import { listTar } from './tar.js';

const CHUNK_NAME = /^(.*)\.(\d{9})$/s;

/** The archive's files, each joined from its chunks if it was cut up. */
async function filesIn(archive: Disk): Promise<Map<string, Disk>> {
  const chunks = new Map<string, Disk[]>();
  for (const member of await listTar(archive)) {
    const [, name = member.name, number = '0'] = CHUNK_NAME.exec(member.name) ?? [];
    const earlier = Number(number) === 0 ? [] : (chunks.get(name) ?? []);
    if (earlier.length !== Number(number))
      throw damaged(`a chunk of ${printable(name)} is missing or out of order`);
    earlier.push(slice(archive, member.at, member.size));
    chunks.set(name, earlier);
  }
  return new Map([...chunks].map(([name, parts]) => [name, parts.length === 1 ? parts[0]! : concat(parts)]));
}

export async function unwrap({ file }: WrapperOpener): Promise<Archive> {
  return { members: new Map([...(await filesIn(file))].map(([name, member]) => [name, async () => member])) };
}
