// The size of a disk's sectors, which some formats can state and others cannot.
import { unsupported } from '../../base/error.js';
import { alignUp, SECTOR } from '../../base/units.js';
import type { OpenLayer } from '../../open/chain.js';
import { readContents, recordedSectorSize, sectorMisfit } from '../../volumes/partitions/contents.js';
import { writerOf, type TargetSettings } from './target.js';

/** `misfit` says why a `format` that states 512 bytes will not do. A table counts for more than the image's word. */
export async function sectorsOf(layer: OpenLayer, format = ''): Promise<{ size?: number; misfit?: string }> {
  const contents = await readContents(layer);
  const misfit = sectorMisfit(contents, format);
  if (misfit) return { size: contents.table!.sectorSize, misfit };
  const recorded = recordedSectorSize(layer);
  return { size: contents.table && !contents.volume ? SECTOR : recorded };
}

/**
 * The sectors and size that a copy of `size` bytes gets. `layer` is what it starts with, if it starts where that does.
 * Refuses to put a disk that is partitioned in large sectors into a file that states small ones.
 */
export async function fitSectors(
  layer: OpenLayer | undefined,
  size: number,
  { format, options = {} }: TargetSettings,
  anySectorSize = false,
): Promise<{ size: number; sectorSize?: number }> {
  const { statedSectorSize } = await writerOf(format);
  if (!statedSectorSize) return { size };
  const found = layer ? await sectorsOf(layer, format) : {};
  const sectorSize = statedSectorSize({ size, sectorSize: found.size, options });
  if (found.misfit && sectorSize !== found.size && !anySectorSize) {
    const others = format === 'vhdx' ? '-O raw or -O qcow2' : '-O raw, -O qcow2 or -O vhdx';
    throw unsupported(`${found.misfit}; use ${others}, or add --any-sector-size to copy it all the same`, {
      image: layer!.label,
    });
  }
  return { size: alignUp(size, sectorSize), sectorSize };
}
