// Copies a range of an image's disk into a new image, as `qemu-img dd` does.
import { padded, slice } from '../../disk/compose.js';
import { VdmountError } from '../../base/error.js';
import { alignUp, SECTOR } from '../../base/units.js';
import { silentLog } from '../../base/report.js';
import { chainOf } from '../../open/chain.js';
import { requireKeysUsed } from '../../open/keys.js';
import { withSession } from '../../open/session.js';
import { caseDataFor, fillWriter } from './fill.js';
import { geometryFor } from './geometry.js';
import { Losses } from './losses.js';
import { openInput } from '../input.js';
import { fitSectors } from './sector-size.js';
import { sourcesOf, type LeniencyOptions } from './source.js';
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
  options: JobOptions & LeniencyOptions = {},
): Promise<void> {
  const losses = new Losses();
  return withSession({ ...options, log: losses.tap(options.log ?? silentLog) }, async (session) => {
    const layer = await openInput(session, name, options, { command: 'dd', targets: [targetPath(target)] });
    await requireKeysUsed(session);
    const sources = await sourcesOf(session, [layer], { salvage: options.salvage, end });
    const to = Math.min(end, layer.disk.size);
    if (start > 0 && start >= to) {
      const why =
        start >= end ? 'count includes the skipped blocks, so add skip to it' : `the disk has ${to} bytes`;
      throw new VdmountError('EINVAL', `nothing is left to copy from byte ${start}: ${why}`, {
        image: layer.label,
      });
    }
    const { size, sectorSize } = await fitSectors(
      start === 0 ? layer : undefined,
      alignUp(to - start, SECTOR),
      settings,
      options.anySectorSize,
    );
    const disk = padded(slice(sources[0]!.disk, start, to - start), size);
    const isWhole = to - start === layer.disk.size;
    const chain = isWhole ? chainOf(layer) : [];
    const geometry = await geometryFor(session, settings.format, disk, chain);
    await makeImage(
      session,
      targetPath(target),
      settings,
      { size, sectorSize, geometry, caseData: caseDataFor(layer) },
      async (writer) => {
        const part = isWhole ? undefined : { start };
        await fillWriter(session, writer, { sources, disk, part, losses, progress: options.progress });
      },
    );
  });
}
