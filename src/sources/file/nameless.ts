// A disk in a temporary file that has no name.
import { explain } from '../../base/error.js';
import { openNameless } from './nameless-handle.js';
import { printable } from '../../base/text.js';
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
  const label = `a temporary file in ${folder}`;
  try {
    return await openNameless(folder, async (file) => new NamelessFile(file, label, 0, await file.stat()));
  } catch (error) {
    throw explain(error, { image: printable(folder) });
  }
}
