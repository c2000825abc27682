import type { Disk } from '../../disk/disk.js';
import { hasCode, unsupported } from '../../base/error.js';
import { salvageFor } from '../../disk/salvage.js';
import { alignUp, SECTOR } from '../../base/units.js';
import { noteIncomplete } from '../../wrappers/opener.js';
import type { Image, Opener } from '../format.js';
import {
  backingOf,
  extensionOf,
  geometryOf,
  hasFeature,
  readHeader,
  type Header,
} from './metadata/header.js';
import { EXTENSION } from './layout.js';
import { withLoggedWrites } from './log/index.js';
import { mapClusters } from './read/map.js';
import { findSnapshot, readSnapshots } from './metadata/snapshots.js';
import { geometryIn, stateOf } from './metadata/state.js';
import { Tables } from './read/tables.js';

/** Opens the external data file, if there is one. */
export async function openDataFile<D extends Disk>(
  header: Header,
  open: (path: string) => Promise<D>,
): Promise<D | undefined> {
  if (!hasFeature(header, 'dataFile')) return undefined;
  const path = extensionOf(header, EXTENSION.dataFile)?.toString();
  if (!path) throw unsupported('the image needs a data file, and does not name it');
  // QEMU records the path as it was typed, which need not be relative to the image.
  return open(path).catch((error: unknown) => {
    if (!hasCode(error, 'ENOENT') || !path.includes('/')) throw error;
    return open(path.slice(path.lastIndexOf('/') + 1));
  });
}

/** All of an image but its disk. `size` is what a guest sees. */
export async function describeImage(
  opener: Opener,
  header: Header,
): Promise<Omit<Image, 'disk'> & { size: number }> {
  const backing = backingOf(header);
  const state = stateOf(header);
  // A qcow2 is whole sectors long, so an overlay on a base that is not notes the exact size.
  const exact =
    state.size !== undefined && Number.isInteger(state.size) && alignUp(state.size, SECTOR) === header.size;
  const size = exact ? state.size! : header.size;
  return {
    size,
    geometry: geometryIn(state, size),
    parent: backing && (await opener.parent({ names: [backing.name], format: backing.format, state })),
    backing,
    state,
    variant: `version ${header.version}`,
    blockSize: 1 << header.clusterBits,
  };
}

export async function open(opener: Opener): Promise<Image> {
  const { file, label, options } = opener;
  const { header } = await readHeader(file);
  if (hasFeature(header, 'corrupt')) noteIncomplete(opener, 'it is marked as corrupt', 'damage');
  const snapshot =
    options.snapshot === undefined
      ? undefined
      : findSnapshot((await readSnapshots(file, header)).snapshots, options.snapshot);
  const tableFile = snapshot ? file : await withLoggedWrites(file, header);
  const tables = new Tables(tableFile, geometryOf(header), () => snapshot ?? header);
  const data = (await openDataFile(header, (path) => opener.sibling(path))) ?? file;
  const image = await describeImage(opener, header);
  const size = snapshot && snapshot.size !== header.size ? snapshot.size : image.size;
  const disk = mapClusters({
    label,
    size,
    header,
    tables,
    data,
    parent: image.parent?.disk,
    salvage: salvageFor(opener),
  });
  if (!snapshot) return { ...image, disk };
  // A snapshot is another disk than the image, but it lies on the same base.
  const { base, inputs, published } = image.state!;
  return { ...image, disk, state: { base, inputs, published }, facts: [['Snapshot', snapshot.name]] };
}
