// The geometry that a copy records.
import type { Disk } from '../../disk/disk.js';
import type { Geometry } from '../../disk/geometry.js';
import type { OpenLayer } from '../../open/chain.js';
import { findGeometry, geometryToKeep } from '../../open/geometry.js';
import type { Session } from '../../open/session.js';

/** Those that have a field for it, and so state one for every disk. */
const STATE_GEOMETRY = ['vdi', 'vhd', 'vmdk'];

export const RECORD_GEOMETRY = ['qcow2', ...STATE_GEOMETRY];

/** `chain` is the images that make up `disk`. `given` is the value of --geometry. */
export async function geometryFor(
  { log }: Session,
  format: string,
  disk: Disk,
  chain: OpenLayer[],
  given?: string,
): Promise<Geometry | undefined> {
  if (format === 'qcow2') return geometryToKeep(disk.size, chain, given);
  return STATE_GEOMETRY.includes(format) ? findGeometry(disk, chain, log, given) : undefined;
}
