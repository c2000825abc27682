// The VDI, VMDK and VHD files that we make state sectors of 512 bytes.
import { unsupported } from '../../base/error.js';
import type { OpenLayer } from '../../open/chain.js';
import { readContents, sectorMisfit } from '../../volumes/partitions/contents.js';

const STATE_SECTORS = ['vdi', 'vhd', 'vmdk'];

/** Refuses to put a disk that is partitioned in larger sectors into such a file. */
export async function checkSectorSize(layer: OpenLayer, format: string): Promise<void> {
  const misfit = STATE_SECTORS.includes(format) && sectorMisfit(await readContents(layer), format);
  if (!misfit) return;
  const advice = 'use -O raw or -O qcow2, or add --any-sector-size to copy it all the same';
  throw unsupported(`${misfit}; ${advice}`, { image: layer.label });
}
