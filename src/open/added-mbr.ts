// --add-mbr for open images: what is shown of one, with the flag and without, and room for the table in an overlay.
import { explain, VdmountError } from '../base/error.js';
import { SECTOR } from '../base/units.js';
import { slice } from '../disk/compose.js';
import { isResizable, type Disk } from '../disk/disk.js';
import { chsFrom } from '../disk/geometry.js';
import { isStillOneVolume, shownDisk, withAnnex, writeAnnex } from '../volumes/added-mbr/index.js';
import { geometryOf, labelAt, storedLayout, type Layout } from '../volumes/added-mbr/layout.js';
import { obstacleTo, planFor } from '../volumes/added-mbr/plan.js';
import { readContents, type Contents } from '../volumes/partitions/contents.js';
import { chainOf, type OpenLayer } from './chain.js';
import { stackOf } from './inputs.js';
import type { Session } from './session.js';
import type { Showing } from './shown.js';
import { noteTruncation } from './whole.js';

/** Nothing if the layer's disk has no annex. */
export function layoutIn({ disk, label }: OpenLayer): Promise<Layout | undefined> {
  return storedLayout(disk).catch((error: unknown) => {
    throw explain(error, { image: label });
  });
}

/** Why the layer, which has these contents, cannot get a table. */
export function obstacleIn(layer: OpenLayer, contents: Contents): string | undefined {
  return obstacleTo(
    contents,
    layer.disk.size,
    chainOf(layer).find(({ sectorSize }) => sectorSize)?.sectorSize,
  );
}

export async function isBareVolume(layer: OpenLayer): Promise<boolean> {
  return obstacleIn(layer, await readContents(layer)) === undefined;
}

async function plan(layer: OpenLayer): Promise<{ layout: Layout; table: Buffer }> {
  const contents = await readContents(layer);
  if (contents.failure) throw contents.failure;
  const obstacle = obstacleIn(layer, contents);
  const image = chainOf(layer).at(-1)!.label;
  if (obstacle)
    throw new VdmountError('EINVAL', `--add-mbr is for a bare volume, but ${obstacle}`, { image });
  return planFor(layer.disk, contents.volume!, chsFrom(layer.addMbr?.geometry ?? ''));
}

/**
 * `top` takes writes. Returns it with an annex. An overlay that has none yet is closed, made larger and opened again,
 * so `beforeClosing` must do whatever is left to do with the old layer.
 */
export async function withRoomForTable(
  session: Session,
  top: OpenLayer,
  { writeback, beforeClosing }: { writeback?: boolean; beforeClosing(): Promise<unknown> },
): Promise<OpenLayer> {
  if (await layoutIn(top)) return top;
  const { layout, table } = await plan(top);
  const { format, file, parent, location, label, addMbr } = top;
  if (format !== 'qcow2' || !parent || !isResizable(file) || location.kind !== 'file') {
    const reason =
      "it has no place for what a guest writes to the table of --add-mbr; use --ephemeral, or --overlay with a new file's name";
    throw new VdmountError('EROFS', reason, { image: label });
  }
  await beforeClosing();
  await top.disk.close();
  const { grownOverlay } = await import('./grow.js');
  const size = labelAt(layout) + SECTOR;
  const grown = await grownOverlay(session, { path: location.path, file, parent, size, writeback });
  await writeAnnex(grown.disk, layout, table);
  return { ...grown, label, addMbr };
}

/** Throws unless the part of the layer's disk before the annex is a volume by itself. */
export async function requireOneVolume({ disk, label }: OpenLayer, layout: Layout): Promise<void> {
  if (await isStillOneVolume(disk, layout)) return;
  const reason =
    'its guest has repartitioned the disk that --add-mbr made, so it is no longer one volume; mount or convert it with --add-mbr';
  throw new VdmountError('EINVAL', reason, { image: label });
}

/** The volume alone, for a layer that may have an annex. */
export async function withoutTable(top: OpenLayer): Promise<Showing | undefined> {
  const layout = await layoutIn(top);
  if (!layout) return undefined;
  await requireOneVolume(top, layout);
  const of = (stored: Disk): Disk => slice(stored, 0, layout.volumeSize);
  return { of, layer: { ...top, disk: of(top.disk) } };
}

export async function withTable(session: Session, top: OpenLayer): Promise<Showing> {
  const stored = await layoutIn(top);
  const { layout, table } = stored ? { layout: stored, table: undefined } : await plan(top);
  // In its partition, a volume that is cut short would pass for whole.
  await noteTruncation(session, stored ? { ...top, disk: slice(top.disk, 0, layout.volumeSize) } : top);
  const of = (disk: Disk): Disk => shownDisk(table ? withAnnex(disk, layout, table) : disk, layout);
  const { decrypted, unchosen } = top;
  const layer = {
    ...stackOf([[top]], of(top.disk), [['Added MBR', `the volume starts at sector ${layout.start}`]]),
    ...{ variant: 'added MBR', sectorSize: SECTOR, decrypted, unchosen },
    geometry: { bios: geometryOf(layout) },
  };
  return { of, layer };
}
