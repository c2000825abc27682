// Makes an empty image, or an overlay.
import { existsSync } from 'node:fs';
import { misuse, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { alignUp, SECTOR } from '../../base/units.js';
import { zeros } from '../../disk/compose.js';
import { LIMITS } from '../../formats/qcow2/layout.js';
import { parseName } from '../../sources/json-name.js';
import { describe, spell } from '../../sources/location.js';
import { samePlace } from '../../open/files/same-file.js';
import { withSession } from '../../open/session.js';
import { openBacking, uncheckedBacking } from '../backing.js';
import { geometryFor } from './geometry.js';
import { makeImage, targetPath, writerOf, type TargetSettings } from './target.js';
import type { JobOptions } from '../job.js';

export interface CreateOptions extends JobOptions {
  /** Rounded up to whole sectors. The base's by default. */
  size?: number;
  /** Record the base without opening it. */
  unsafe?: boolean;
}

/** An overlay gets subclusters, unless a setting rules them out. */
function withSubclusters(settings: TargetSettings): TargetSettings {
  const { backing, qcow2 = {} } = settings;
  if (
    !backing ||
    qcow2.version === 2 ||
    Math.log2(qcow2.clusterSize ?? Infinity) < LIMITS.minExtendedL2ClusterBits
  )
    return settings;
  return { ...settings, qcow2: { ...qcow2, extendedL2: qcow2.extendedL2 ?? true } };
}

/** Returns the size of the disk. */
export function create(name: string, settings: TargetSettings, options: CreateOptions = {}): Promise<number> {
  if (settings.format === 'ewf')
    throw misuse('an E01 holds a copy of a disk, so make it with convert -O ewf');
  return withSession(options, async (session) => {
    const self = { kind: 'file', path: targetPath(name) } as const;
    const { backing, preallocation } = settings;
    const below = backing && parseName(backing.name, self).location;
    if (below && (spell(below) === self.path || (await samePlace(below, self)))) {
      throw new VdmountError('ELOOP', 'an image cannot be its own base', { image: printable(self.path) });
    }
    const opened =
      backing && !options.unsafe ? await openBacking(session, self.path, backing, options) : undefined;
    // Even unopened, the base decides who may read the overlay.
    if (below?.kind === 'file' && options.unsafe && existsSync(below.path))
      session.sources.set(describe(below), { size: 0, path: below.path });
    const unit = (await writerOf(settings.format)).statedSectorSize?.({
      size: 0,
      options: settings.options ?? {},
    });
    const size = options.size === undefined ? opened?.layer.disk.size : alignUp(options.size, unit ?? SECTOR);
    if (size === undefined) throw misuse(backing ? '-u needs a size' : 'give a size, or a base with -b');
    const base = opened ?? (backing && (await uncheckedBacking(self.path, backing, options)));
    const onWrite = (written: number): void => {
      if (preallocation === 'full') options.progress?.(written, size);
    };
    const geometry = base ? undefined : await geometryFor(session, settings.format, zeros(size), []);
    await makeImage(
      session,
      self.path,
      withSubclusters(settings),
      { size, base, geometry, onWrite },
      (writer) => writer.finish(),
    );
    return size;
  });
}
