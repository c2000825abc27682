import type { Disk } from '../../disk/disk.js';
import { unsupported } from '../../base/error.js';
import { sampleOf } from '../../disk/sample.js';
import { isEncrypted } from './probe.js';

/** All three kinds of Apple image are encrypted in one way. `kind` names the image. */
export async function refuseEncrypted(file: Disk, kind: string): Promise<void> {
  if (!isEncrypted(await sampleOf(file, ''))) return;
  throw unsupported(
    `this is an encrypted ${kind}: decrypt it first, with hdiutil convert IMAGE -format UDZO -o PLAIN.dmg`,
  );
}
