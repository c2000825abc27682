// A mount's chain as plain data, from which a job makes layers of its own.
import type { Disk } from '../../disk/disk.js';
import { stateOf } from '../../formats/qcow2/metadata/state.js';
import { Qcow2Writer } from '../../formats/qcow2/write/writer.js';
import { chainOf, type OpenLayer } from '../../open/chain.js';
import { stampOfChain } from '../../open/backing/stamp.js';
import { privacyOf } from '../../sources/privacy.js';
import type { MountedImage } from './jobs.js';
import type { Description, LayerFacts } from './protocol.js';

/** A new field of a layer must be added either here or to the protocol. */
const UNSENT: Record<Exclude<keyof OpenLayer, keyof LayerFacts>, undefined> = {
  disk: undefined,
  file: undefined,
  parent: undefined,
  parentModificationUuid: undefined,
  inputs: undefined,
  checksums: undefined,
  unchosen: undefined,
  keepState: undefined,
};

function factsOf(layer: OpenLayer): LayerFacts {
  const { disk, file, files, inner } = layer;
  return {
    ...layer,
    ...UNSENT,
    size: disk.size,
    fileSize: file.size,
    files: files && [...files],
    inner: inner && { format: inner.format, member: inner.member },
  };
}

/** `seen` is the top layer as the job sees it. */
export function describe(
  { session, layer, uuid, ephemeral, incomplete }: MountedImage,
  seen: Record<'disk' | 'file', Disk>,
): Description {
  const { disk, file, parent, location, label } = layer;
  const top = {
    ...layer,
    ...seen,
    state: disk instanceof Qcow2Writer ? stateOf(disk.store.header) : layer.state,
  };
  const sources = new Map(session.sources);
  // Neither a temporary overlay nor an xmount cache records its base.
  if (parent && (ephemeral || !top.backing)) top.backing = { name: parent.label, format: parent.format };
  if (!ephemeral && location.kind === 'file') sources.set(label, { size: file.size, path: location.path });
  return {
    chain: chainOf(top).map(factsOf),
    sources: [...sources],
    incomplete: incomplete(),
    ownerOnly: ephemeral || privacyOf(session).ownerOnly,
    listsChecksums: true,
    uuid,
    baseStamp: parent && stampOfChain(parent),
  };
}
