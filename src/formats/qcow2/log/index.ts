// Every opening of a qcow2's tables begins here, since a log may hold entries that they lack.
import type { Disk, WritableDisk } from '../../../disk/disk.js';
import { HeaderStore } from '../metadata/header-store.js';
import { readHeader, type Header } from '../metadata/header.js';
import { hasLog } from '../metadata/log-place.js';

/** The file to read tables from. Nothing is written. */
export async function withLoggedWrites(file: Disk, header: Header): Promise<Disk> {
  return hasLog(header) ? (await import('./replay.js')).asReplayed(file, header) : file;
}

/** The header of an image that is to be changed, and that no writer has open. Its tables then hold all writes. */
export async function openForChanges(file: WritableDisk, { repairing = false } = {}): Promise<HeaderStore> {
  const { header, bytes } = await readHeader(file);
  const store = new HeaderStore(file, header, bytes);
  if (hasLog(header)) await (await import('./replay.js')).replay(file, store, repairing);
  return store;
}
