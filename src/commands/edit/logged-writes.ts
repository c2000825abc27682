import { explain } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { openForChanges } from '../../formats/qcow2/log/index.js';
import { readHeader } from '../../formats/qcow2/metadata/header.js';
import { hasLog } from '../../formats/qcow2/metadata/log-place.js';
import { openFile } from '../../sources/file/file.js';
import { openWritableFile } from '../../sources/file/writable-file.js';

async function isLeftWithLog(path: string): Promise<boolean> {
  const file = await openFile(path, { devices: true });
  return hasLog((await readHeader(file).finally(() => file.close())).header);
}

/** Does a dead keeper's work, so that QEMU sees every write. A file that is in use, or is no qcow2, is left alone. */
export async function storeLoggedWrites(path: string): Promise<void> {
  if (!(await isLeftWithLog(path).catch(() => false))) return;
  const file = await openWritableFile(path, { devices: true });
  try {
    await openForChanges(file);
  } catch (error) {
    throw explain(error, { image: printable(path) });
  } finally {
    await file.close();
  }
}
