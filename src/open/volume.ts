// The volumes in open images, and one of them as a layer.
import { basename, extname } from 'node:path';
import { misuse, VdmountError } from '../base/error.js';
import { printable } from '../base/text.js';
import { Keys } from '../sources/keyring.js';
import { privacyOf } from '../sources/privacy.js';
import { listOfVolumes, obstacleOf } from '../volumes/describe.js';
import { recordedSectorSize } from '../volumes/partitions/contents.js';
import { nodesCalled, type VolumeNode } from '../volumes/tree.js';
import { findVolumes, type WalkOptions } from '../volumes/walk.js';
import { noteIncomplete } from '../wrappers/opener.js';
import type { OpenLayer } from './chain.js';
import { samePlace } from './files/same-file.js';
import { firstLayersOf, openInputs, stackOf, type InputStack, type Open } from './inputs.js';
import type { Session } from './session.js';

export interface ChosenVolume {
  layer: OpenLayer;
  /** How to reach it again. */
  stack: InputStack;
  /** All that was found on the way. */
  nodes: VolumeNode[];
}

/** A disk is named after its image, whatever lies on top of that. */
export interface CaseDisk {
  name: string;
  layer: OpenLayer;
}

const asDisk = (layer: OpenLayer): CaseDisk => ({ name: layer.name, layer });

/** A layer for each of the case's other images, in order, and then the further disks of those that hold several. */
export async function openOthers(inputs: InputStack['inputs'], open: Open): Promise<OpenLayer[]> {
  const firsts: OpenLayer[] = [];
  const further: OpenLayer[] = [];
  for (const { files, format } of inputs) {
    const first = await open(files[0]!, format, {});
    const { unchosen: disks = [], inner } = first;
    const named = (layer: OpenLayer): OpenLayer =>
      disks.length > 0 && layer.inner?.member ? { ...layer, name: basename(layer.inner.member) } : layer;
    firsts.push(named(first));
    for (const disk of disks.toSpliced(Math.max(0, disks.indexOf(inner?.member ?? '')), 1))
      further.push(named(await open(files[0]!, undefined, { disk })));
  }
  return [...firsts, ...further];
}

/** `others` are the case's other disks. One that is named twice would pose as a second member of its sets. */
export async function volumesIn(
  session: Session,
  first: CaseDisk,
  others: OpenLayer[],
  options?: WalkOptions,
): Promise<VolumeNode[]> {
  const disks = [first];
  for (const other of others) {
    const same = await Promise.all(
      disks.map(
        ({ layer }) =>
          layer.inner?.member === other.inner?.member && samePlace(layer.location, other.location),
      ),
    );
    if (!same.includes(true)) disks.push(asDisk(other));
  }
  const members = disks.map(({ name, layer }) => ({
    name: name.slice(0, name.length - extname(name).length),
    disk: layer.disk,
    sectorSize: recordedSectorSize(layer),
  }));
  const nodes = await findVolumes(members, session, options);
  if (nodes.some(({ isDecrypted }) => isDecrypted)) privacyOf(session).ownerOnly = true;
  return nodes;
}

async function refusal(
  session: Session,
  nodes: VolumeNode[],
  name: string,
  label: string,
): Promise<VdmountError> {
  const found = nodesCalled(nodes, name);
  if (found.length > 1)
    return misuse(`${printable(name)} may mean several volumes; name one:\n${listOfVolumes(found)}`);
  const unused = await new Keys(session).unused();
  const keys = unused.map((path) => `the key file ${printable(path)} opened nothing, and `).join('');
  const obstacle = found[0] && obstacleOf(found[0]);
  if (obstacle) {
    const reason = `${keys}the volume ${found[0]!.name} is ${obstacle.state}: ${printable(obstacle.reason)}`;
    const code = ({ locked: 'EACCES', missing: 'ENXIO', damaged: 'EIO', unsupported: 'ENOTSUP' } as const)[
      obstacle.state
    ];
    return new VdmountError(code, reason, { image: label });
  }
  const list = listOfVolumes(nodes);
  const reason = `${keys}it has no volume ${printable(name)}${list ? `, only these:\n${list}` : ', nor any other'}`;
  return new VdmountError('EINVAL', reason, { image: label });
}

/** `stack` has a `volume`. With `asksForAll`, a terminal is asked even for keys that it does not need. */
export async function openVolume(
  session: Session,
  stack: InputStack,
  open: Open,
  asksForAll = false,
): Promise<ChosenVolume> {
  const { volume: wanted, inputs, ...cuts } = stack;
  const { name, others: count } = wanted!;
  const own = inputs.slice(0, inputs.length - count);
  const image = await openInputs(session, { ...cuts, inputs: own }, open);
  const others = await openOthers(inputs.slice(own.length), open);
  const nodes = await volumesIn(session, asDisk(image), others, {
    shouldAsk: (found) => asksForAll || !nodesCalled(found, name).some(({ member }) => member),
  });
  const [node, rival] = nodesCalled(nodes, name);
  const { volume, member } = node ?? {};
  if (!volume?.disk || rival) throw await refusal(session, nodes, name, image.label);

  const label = `${image.label} (${node!.name})`;
  if (volume.gaps) noteIncomplete({ log: session.log, label }, printable(volume.gaps));
  const layers = [...(image.format === 'stack' ? image.inputs! : [image]), ...others];
  // The volume's own name does not depend on what the images are called. A format is recorded so that none is guessed.
  const shortest = nodesCalled(nodes, volume.name).every((other) => other === node)
    ? volume.name
    : node!.name;
  const known = firstLayersOf(inputs, layers).map((first, index) => ({
    ...inputs[index]!,
    format: first!.format,
  }));
  const layer = {
    ...stackOf(
      layers.map((layer) => [layer]),
      volume.disk,
    ),
    ...{ label, name: `${node!.fileName}.img`, variant: 'volume' },
    sectorSize: member!.sectorSize,
    decrypted: node!.isDecrypted,
  };
  return { layer, nodes, stack: { ...cuts, inputs: known, volume: { name: shortest, others: count } } };
}
