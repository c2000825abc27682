// What a guest is shown of a layer. That is its disk, unless --add-mbr is given, or was when an overlay took writes.
import { SECTOR } from '../base/units.js';
import type { Disk } from '../disk/disk.js';
import type { OpenLayer } from './chain.js';
import type { Session } from './session.js';

export interface Showing {
  readonly layer: OpenLayer;
  /** Makes the disk of `layer` anew, from one that has the stored bytes. */
  of(stored: Disk): Disk;
}

/** Only a qcow2 with an odd number of sectors is asked for an annex, so that other mounts pay nothing. */
function mayHaveAnnex({ disk, format, inner }: OpenLayer): boolean {
  return (inner?.format ?? format) === 'qcow2' && disk.size % (2 * SECTOR) === SECTOR;
}

export async function showingOf(session: Session, top: OpenLayer): Promise<Showing> {
  const asStored: Showing = { layer: top, of: (stored) => stored };
  if (!top.addMbr && !mayHaveAnnex(top)) return asStored;
  const { withoutTable, withTable } = await import('./added-mbr.js');
  return top.addMbr ? withTable(session, top) : ((await withoutTable(top)) ?? asStored);
}
