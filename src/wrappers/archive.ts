// What the readers of archives have in common.
import { posix } from 'node:path';
import type { Disk } from '../disk/disk.js';
import { damaged, unsupported } from '../base/error.js';
import { readBytes } from '../disk/io.js';
import { formatSize, MiB } from '../base/units.js';
import type { ArchiveFile, SymbolicLink } from './wrapper.js';

/** For tar and 7z. A zip's entries take less memory, and have a limit of their own. */
export const MAX_MEMBERS = 131_072;
/** Of all names together, which stay in memory. */
export const MAX_NAME_BYTES = 32 * MiB;
export const MAX_NAME_LENGTH = 4096;
/** A chunk of an appliance's file has that one's name, and a number from 0. */
export const CHUNK_NAME = /^(.*)\.(\d{9})$/s;

/** A name as a path within the archive: without `./`, and without whatever would lead out of it. */
export function memberPath(name: string): string {
  // Most need no change, and a new string for each would double the memory that names take.
  return /(^|\/)\.{0,2}(\/|$)/.test(name) ? posix.normalize(`/${name}`).slice(1) : name;
}

/** Writers on Windows may separate folders with backslashes. */
export function windowsMemberPath(name: string): string {
  return memberPath(name.replaceAll('\\', '/'));
}

export function tooLarge(limit: string): Error {
  return unsupported(`the archive has more than ${limit}: unpack the image from it first`);
}

/** Returns a function that counts a name, and throws once there are too many bytes of them. */
export function nameBudget(): (name: string) => void {
  let bytes = 0;
  return (name) => {
    if ((bytes += Buffer.byteLength(name)) > MAX_NAME_BYTES)
      throw tooLarge(`${formatSize(MAX_NAME_BYTES)} of names`);
  };
}

/** zip and 7z store a link as a file that holds the target. */
export function linkStoredIn(file: ArchiveFile): SymbolicLink {
  async function read(): Promise<string> {
    if (file.size > MAX_NAME_LENGTH) throw damaged(`a link is longer than ${MAX_NAME_LENGTH} characters`);
    const head = await file.head?.(file.size);
    if (head) return head.toString();
    const disk: Disk = await file.open();
    return String(await readBytes(disk, 0, file.size, 'a link').finally(() => disk.close()));
  }
  let target: Promise<string> | undefined;
  return { target: () => (target ??= read()) };
}
