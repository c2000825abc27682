// Temporary files. They have no name, so that nothing is left behind however the process ends, and are encrypted
// with a key that only the process has, so that the blocks which they leave on the drive tell nothing.
import { randomBytes, randomUUID } from 'node:crypto';
import { fstatSync } from 'node:fs';
import { open, unlink, type FileHandle } from 'node:fs/promises';
import { join } from 'node:path';
import { explain } from '../../base/error.js';
import { printable } from '../../base/text.js';
import type { ResizableDisk } from '../../disk/disk.js';
import { EncryptedDisk } from '../../disk/encrypted.js';
import { OWN_KEY_LENGTH, ownCipher } from '../../disk/sector-cipher.js';
import { PRIVATE_FILE, roomTakenBy } from './cache-folder.js';
import { WritableFile } from './writable-file.js';

/** Not /tmp, which is often memory. */
export function temporaryFolder(): string {
  return process.env.TMPDIR || '/var/tmp';
}

/** Stores what it is given as it is, so it is only for bytes that are encrypted already. */
export class BareFile extends WritableFile {
  static async create(folder = temporaryFolder()): Promise<BareFile> {
    const path = join(folder, `vdmount-${randomUUID()}`);
    let handle: FileHandle | undefined;
    try {
      handle = await open(path, 'wx+', PRIVATE_FILE);
      await unlink(path);
      return new BareFile(handle, `a temporary file in ${folder}`, 0, await handle.stat());
    } catch (error) {
      await handle?.close();
      throw explain(error, { image: printable(folder) });
    }
  }

  /** Nobody can find it after a crash, so there is nothing to sync. */
  override async flush(): Promise<void> {}

  get roomTaken(): number {
    return roomTakenBy(fstatSync(this.handle.fd));
  }
}

export function underNewKey(file: ResizableDisk): ResizableDisk {
  return new EncryptedDisk(file, ownCipher(randomBytes(OWN_KEY_LENGTH)));
}

export async function namelessFile(folder?: string): Promise<ResizableDisk> {
  return underNewKey(await BareFile.create(folder));
}
