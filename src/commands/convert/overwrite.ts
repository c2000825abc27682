// `convert -n`: into an image or a device that exists.
import { basename } from 'node:path';
import { misuse, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { isZero } from '../../disk/buffers.js';
import { sampleOf } from '../../disk/sample.js';
import { requireKeysUsed } from '../../open/keys.js';
import { ifRefused, probeAt } from '../../open/probe.js';
import { couldBeDisk } from '../../open/references/plausible.js';
import type { Session } from '../../open/session.js';
import { openFile } from '../../sources/file/file.js';
import { copyRanges } from '../copy.js';
import { openInPlace } from '../input.js';
import { digestsFor, type CopyRequest } from './fill.js';
import { whileChecking, type CheckedCopy, type Witness } from './source.js';
import { checkExpendable, type TargetSettings } from './target.js';

/** Any file passes for a raw image, a document or a damaged image too. `size` is that of the source. */
async function looksLikeRawDisk(session: Session, path: string, size: number): Promise<boolean> {
  const file = await openFile(path, { devices: true, lock: false });
  try {
    if (!file.stats.isFile() || isZero((await sampleOf(file, '')).head)) return true;
    const format = await probeAt(session, { kind: 'file', path }, undefined, { replacing: false }).catch(
      ifRefused,
    );
    return format === 'raw' && (file.size === size || (await couldBeDisk(file, basename(path))));
  } finally {
    await file.close();
  }
}

/** `targetFormat` is set if the user has named the format. What lies past the source's end stays as it is. */
export async function overwrite(
  session: Session,
  copy: CopyRequest,
  path: string,
  { format, force }: TargetSettings,
  { targetFormat, targetIsZero }: { targetFormat?: string; targetIsZero?: boolean },
): Promise<CheckedCopy> {
  const { sources, disk: source, sparseSize } = copy;
  // What is overwritten cannot be taken back, so the checksums come first.
  const { checksums } = await whileChecking(session, sources, async () => {});
  const found = await checkExpendable(session, path);
  if (!targetFormat && found !== format) {
    throw misuse(
      `${printable(path)} is a ${found} image; pass -O ${found} to write into its disk, or -O ${format} to write over it`,
    );
  }
  if (found === 'raw' && !force && !(await looksLikeRawDisk(session, path, source.size))) {
    throw new VdmountError(
      'EEXIST',
      'it holds data, and looks like no disk; to write over it, pass --force',
      { image: printable(path) },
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
