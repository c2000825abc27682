// `convert -n`: into an image or a device that exists.
import { misuse, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { requireKeysUsed } from '../../open/keys.js';
import type { Session } from '../../open/session.js';
import { copyRanges } from '../copy.js';
import { openInPlace } from '../input.js';
import { digestsFor, type Copy } from './fill.js';
import { whileChecking, type Checked, type Witness } from './source.js';
import { checkExpendable } from './target.js';

/** `targetFormat` is set if the user has named the format. What lies past the source's end stays as it is. */
export async function overwrite(
  session: Session,
  copy: Copy,
  path: string,
  format: string,
  { targetFormat, targetIsZero }: { targetFormat?: string; targetIsZero?: boolean },
): Promise<Checked> {
  const { sources, disk: source, sparseSize } = copy;
  // What is overwritten cannot be taken back, so the checksums come first.
  const { checksums } = await whileChecking(session, sources, async () => {});
  const found = await checkExpendable(session, path);
  if (!targetFormat && found !== format) {
    throw misuse(
      `${printable(path)} is a ${found} image; pass -O ${found} to write into its disk, or -O ${format} to write over it`,
    );
  }
  const { disk } = await openInPlace(session, path, { format });
  await requireKeysUsed(session);
  if (disk.size < source.size) {
    const reason = `it holds ${disk.size} bytes, and the source has ${source.size}`;
    throw new VdmountError('ENOSPC', reason, { image: printable(path) });
  }
  const wanted = digestsFor(copy);
  const options = { signal: session.signal, sparseSize, targetIsZero };
  const write = (witness: Witness): Promise<void> =>
    copyRanges(
      source,
      disk,
      [[0, source.size]],
      wanted ? { ...options, witness } : { ...options, progress: copy.progress },
    );
  const { hashes } = await whileChecking(session, [], write, wanted);
  await disk.flush();
  return { hashes, checksums };
}
