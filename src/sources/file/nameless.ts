// A temporary file with no name, so that nothing is left behind however the process ends.
import { randomUUID } from 'node:crypto';
import { open, unlink } from 'node:fs/promises';
import { join } from 'node:path';
import { explain } from '../../disk/error.js';
import { printable } from '../../disk/text.js';
import { WritableFile } from './writable-file.js';

/** Not /tmp, which is often memory. */
export function temporaryFolder(): string {
  return process.env.TMPDIR || '/var/tmp';
}

/** Nobody can find it after a crash, so there is nothing to sync. */
class NamelessFile extends WritableFile {
  override async flush(): Promise<void> {}

  get descriptor(): number {
    return this.handle.fd;
  }
}

export async function namelessFile(folder = temporaryFolder()): Promise<NamelessFile> {
  const path = join(folder, `vdmount-${randomUUID()}`);
  let handle;
  try {
    handle = await open(path, 'wx+', 0o600);
    await unlink(path);
    return new NamelessFile(handle, `a temporary file in ${folder}`, 0, await handle.stat());
  } catch (error) {
    await handle?.close();
    throw explain(error, { image: printable(folder) });
  }
}
