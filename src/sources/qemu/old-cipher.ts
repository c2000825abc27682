// The old AES cipher of qcow and qcow2 stores nothing to check a passphrase by. But a wrong one turns every
// sector into noise, so one sector that is not noise proves the passphrase right.
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import { isNoise } from '../../disk/noise.js';
import { pasteable } from '../../base/text.js';
import { KiB, MiB } from '../../base/units.js';

const STEP = 64 * KiB;
const MOST_READ = 8 * MiB;

/** Whether the image stores data, and the first of that is nothing but noise. */
async function readsAsNoise(disk: Disk): Promise<boolean> {
  let read = 0;
  for await (const { kind, offset, length } of disk.extents(0, disk.size)) {
    for (let done = 0; kind === 'data' && done < length; done += STEP) {
      const step = Math.min(STEP, length - done);
      // What is damaged proves nothing, and is for its reader to hear of.
      const bytes = await readBytes(disk, offset + done, step, 'its data').catch(() => undefined);
      if (bytes && !isNoise(bytes)) return false;
      if ((read += step) >= MOST_READ) return true;
    }
  }
  return read > 0;
}

/** A `json:` name is opened as it is spelled, so it serves for a disk that does hold only noise. */
export async function doubtAboutKey(disk: Disk, driver: string, path: string): Promise<string | undefined> {
  if (!(await readsAsNoise(disk))) return undefined;
  const graph = JSON.stringify({ driver, 'encrypt.key-secret': 'key', 'file.filename': path });
  return `the passphrase is wrong, or the disk holds only noise; if it does, name the image ${pasteable(`json:${graph}`)}`;
}
