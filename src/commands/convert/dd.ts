// Copies a range of an image's disk into a new image, as `qemu-img dd` does.
import { slice } from '../../disk/compose.js';
import { VdmountError } from '../../base/error.js';
import { alignUp, SECTOR } from '../../base/units.js';
import { withSession } from '../../open/session.js';
import { padded } from '../allocation.js';
import { copyInto } from './feed.js';
import { openInput } from '../input.js';
import { checkSectorSize } from './sector-size.js';
import { sourcesOf, whileChecking, type SourceOptions } from './source.js';
import { makeImage, targetPath, type TargetSettings } from './target.js';
import type { JobOptions } from '../job.js';

/** The bytes from `start` up to `end`, as far as the disk has them. */
export interface DdRange {
  start: number;
  end: number;
}

/** The target is padded to whole sectors. */
export function dd(
  name: string,
  target: string,
  { start, end }: DdRange,
  settings: TargetSettings,
  options: JobOptions & SourceOptions = {},
): Promise<void> {
  return withSession(options, async (session) => {
    const layer = await openInput(session, name, options, { command: 'dd', targets: [targetPath(target)] });
    const sources = await sourcesOf(session, [layer], { salvage: options.salvage, end });
    if (start === 0 && !options.anySectorSize) await checkSectorSize(layer, settings.format);
    const to = Math.min(end, layer.disk.size);
    if (start > 0 && start >= to) {
      const why =
        start >= end ? 'count includes the skipped blocks, so add skip to it' : `the disk has ${to} bytes`;
      throw new VdmountError('EINVAL', `nothing is left to copy from byte ${start}: ${why}`, {
        image: layer.label,
      });
    }
    const size = alignUp(to - start, SECTOR);
    const source = padded(slice(sources[0]!.disk, start, to - start), size);
    await makeImage(session, targetPath(target), settings, { size }, async (writer) => {
      // A checksum covers more than a range, and to read the rest could take far longer than the copy.
      await whileChecking(session, to - start === layer.disk.size ? sources : [], (witness) =>
        copyInto(writer, { source, witness, signal: session.signal, progress: options.progress }),
      );
      await writer.finish();
    });
  });
}
