// A temporary file with no name, so that nothing is left behind however the process ends.
import { randomUUID } from 'node:crypto';
import { open, unlink, type FileHandle } from 'node:fs/promises';
import { join } from 'node:path';

/** `use` gets the open file, which is closed only if it fails. */
export async function openNameless<T>(folder: string, use: (file: FileHandle) => Promise<T>): Promise<T> {
  const path = join(folder, `vdmount-${randomUUID()}`);
  const file = await open(path, 'wx+', 0o600);
  try {
    await unlink(path);
    return await use(file);
  } catch (error) {
    await file.close();
    throw error;
  }
}
