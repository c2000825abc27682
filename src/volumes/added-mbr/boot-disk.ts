// A volume's boot sectors, mended as they are read. The stored volume keeps its own values, even when they are rewritten.
//
// A guest must read back what it wrote. So if it writes values that mending would change, the label notes a digest
// of those sectors, which are then shown as they are. The note is durable first, and the one before it is kept too.
import { createHash } from 'node:crypto';
import { Mutex } from 'async-mutex';
import { isWritable, type Disk, type Extent, type WritableDisk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import { mended, unmended } from './boot-sectors.js';
import { NOTES, type Layout } from './layout.js';

const DIGEST_SIZE = NOTES.size / 2;

const digestOf = (bytes: Buffer): Buffer =>
  createHash('sha256').update(bytes).digest().subarray(0, DIGEST_SIZE);

/** `extents` for bytes that are computed. */
export async function* inNoFile(offset: number, length: number): AsyncIterable<Extent> {
  if (length > 0) yield { offset, length, kind: 'data', depth: 0 };
}

/** `stored` is just those sectors, and `notes` their part of the label. */
export function bootDisk(stored: Disk, notes: Disk, layout: Layout): Disk {
  const mutex = new Mutex();

  async function load(): Promise<{ old: Buffer; shown(bytes: Buffer): Buffer }> {
    const old = await readBytes(stored, 0, stored.size, 'the boot sector');
    const noted = await readBytes(notes, 0, NOTES.size, 'the label');
    return { old, shown: (bytes) => (noted.includes(digestOf(bytes)) ? bytes : mended(bytes, layout)) };
  }

  const readable: Disk = {
    size: stored.size,
    read: (into, offset) =>
      mutex.runExclusive(async () => {
        const { old, shown } = await load();
        shown(old).copy(into, 0, offset);
      }),
    extents: inNoFile,
    close: async () => {},
  };
  if (!isWritable(stored) || !isWritable(notes)) return readable;

  const write: WritableDisk['write'] = (data, offset) =>
    mutex.runExclusive(async () => {
      const { old, shown } = await load();
      const before = shown(old);
      const wanted = Buffer.from(before);
      data.copy(wanted, offset);
      const fitting = [unmended(wanted, old, layout), wanted].find((bytes) => shown(bytes).equals(wanted));
      if (!fitting) {
        await notes.write(Buffer.concat([digestOf(wanted), digestOf(before)]), 0);
        await notes.flush();
      }
      await stored.write(fitting ?? wanted, 0);
    });
  const writable: WritableDisk = {
    ...readable,
    write,
    zero: (offset, length) => write(Buffer.alloc(length), offset),
    flush: () => stored.flush(),
  };
  return writable;
}
