// A file that is one LUKS volume, as an image of the format `luks`.
import { damaged, hasCode } from '../base/error.js';
import type { Image, Opener } from '../formats/format.js';
import { checkAlgorithms, volumeKey } from '../volumes/luks/key-slots.js';
import { decrypted, luksFacts, overlapsData, readLuksHeader } from '../volumes/luks/volume.js';
import { noteIncomplete } from '../wrappers/opener.js';
import { unlockerFor } from './keys.js';
import type { Session } from './session.js';

/** Nothing for LUKS1 with a cipher or hash that only QEMU has. */
export async function openLuksFile(session: Session, opener: Opener): Promise<Image | undefined> {
  const { file, label } = opener;
  const header = await readLuksHeader(file);
  if (overlapsData(header) || header.dataOffset > file.size)
    throw damaged(
      'this LUKS header has no data after it; name its data, and add it with --with and --volumes',
    );
  try {
    checkAlgorithms(header, file.size);
  } catch (error) {
    if (header.version === 1 && hasCode(error, 'ENOTSUP')) return undefined;
    throw error;
  }
  const key = await unlockerFor(session, label)((given) => volumeKey(file, header, given, session.signal));
  const { disk, gaps } = decrypted(header, key, file);
  if (gaps) noteIncomplete(opener, gaps);
  return {
    disk,
    variant: `LUKS${header.version}`,
    sectorSize: header.version === 2 ? header.sectorSize : undefined,
    facts: [['Encryption', `LUKS${header.version}`], ...luksFacts(header)],
    qemuIncompatible: true,
  };
}
