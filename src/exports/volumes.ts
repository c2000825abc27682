// --volume, --with and --volumes.
import { misuse } from '../base/error.js';
import type { Log } from '../base/report.js';
import { salvageFor } from '../disk/salvage.js';
import { skippingUnreadable } from '../disk/unreadable.js';
import type { InputStack, Open } from '../open/inputs.js';
import { checkChain } from '../open/overlay/check-chain.js';
import type { Session } from '../open/session.js';
import { openOthers, openVolume, volumesIn, type CaseDisk, type ChosenVolume } from '../open/volume.js';
import { treeLines, troubleOf } from '../volumes/describe.js';
import type { VolumeNode } from '../volumes/tree.js';
import type { Section } from './info-file.js';
import { takesWrites, type DiskOptions, type DiskRequest } from './request.js';
import type { TreeFolder } from './tree.js';

/** In one order, so that names and an overlay's record do not depend on how they were typed. */
const othersOf = (options: DiskOptions): InputStack['inputs'] =>
  [...new Set(options.with)].sort().map((file) => ({ files: [file] }));

export async function openChosenVolume(
  session: Session,
  { image, options }: DiskRequest,
  open: Open,
): Promise<ChosenVolume> {
  if (options.writable) throw misuse('a --volume cannot be written in place; use --overlay or --ephemeral');
  const stack = typeof image === 'string' ? { inputs: [{ format: options.format, files: [image] }] } : image;
  const others = othersOf(options);
  const volume = { name: options.volume!, others: others.length };
  const chosen = await openVolume(
    session,
    { ...stack, inputs: [...stack.inputs, ...others], volume },
    open,
    options.volumes,
  );
  const { layer } = chosen;
  const salvage = salvageFor({ label: layer.label, log: session.log, options });
  return salvage ? { ...chosen, layer: { ...layer, disk: skippingUnreadable(layer.disk, salvage) } } : chosen;
}

/** The volumes in `first` and in the disks of --with. Only --volumes has a terminal asked for their keys. */
export async function findAllVolumes(
  session: Session,
  { options, unchecked }: DiskRequest,
  first: CaseDisk,
  open: Open,
): Promise<VolumeNode[]> {
  const others = await openOthers(othersOf(options), open);
  for (const other of others) if (other.parent && !unchecked) await checkChain(session, other);
  return volumesIn(session, first, others, { shouldAsk: () => Boolean(options.volumes) });
}

/** What a mount shows of the volumes. */
export function volumeFiles(
  nodes: VolumeNode[],
  options: DiskOptions,
  log: Log,
): { folders: TreeFolder[]; section: Section } {
  const section: Section = ['Volumes', treeLines(nodes)];
  if (!options.volumes) return { folders: [], section };
  for (const node of nodes) {
    const trouble = troubleOf(node);
    if (trouble) log.warn({}, `the volume ${node.name} is ${trouble}`);
  }
  if (!nodes.some(({ volume }) => volume))
    log.warn({}, '--volumes adds no files: the disk holds no partition or volume of a known kind');
  const changesUnseen = takesWrites(options) && options.volume === undefined;
  const entries = nodes.flatMap(({ volume, fileName }) =>
    volume?.disk ? [{ name: fileName, disk: volume.disk, changesUnseen }] : [],
  );
  return { folders: [{ name: 'volumes', entries }], section };
}
