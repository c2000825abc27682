// VMDK: a descriptor, on its own or inside a sparse extent, and the extents and parent that it names.
import { damaged, unsupported, VdmountError } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { printable } from '../../base/text.js';
import { alignUp, KiB, SECTOR } from '../../base/units.js';
import { noteDoubt } from '../../wrappers/candidate.js';
import { noteIncomplete } from '../../wrappers/opener.js';
import type { Image, Opener } from '../format.js';
import { hasMagic } from '../../disk/sample.js';
import { geometryIn, normalCid, parseDescriptor, valueOf, type Descriptor } from './descriptor.js';
import { joinPieces, openPieces, openSparse, sparsePiece, type Piece } from './extents.js';
import { lastPart, Surroundings } from './files.js';
import { readHostedHeader } from './hosted.js';
import { HOSTED_MAGIC, MAX_DESCRIPTOR_BYTES } from './layout.js';
import { linkOf, openParent, uuidOf } from './parent.js';
import { isDescriptor, isSparse } from './probe.js';
import { qemuUnderstands, type LocatedDescriptor } from './qemu.js';

const EXTENT_ENDING = /-([sf]\d{3,}|flat|delta|sesparse)(?=\.vmdk$)/i;

const FACTS = {
  CID: 'CID',
  'Parent CID': 'parentCID',
  UUID: 'ddb.uuid.image',
  'VMware UUID': 'ddb.uuid',
  Adapter: 'ddb.adapterType',
  'Hardware version': 'ddb.virtualHWVersion',
  Comment: 'ddb.comment',
};

/** The error for a file without a descriptor. Alone it would show a part of a disk, or a delta's gaps. */
async function missingDescriptorError(around: Surroundings, head: Buffer): Promise<VdmountError> {
  const { name } = around.opener;
  const owner = await around.search(({ extents }) =>
    extents.some((extent) => lastPart(extent.name ?? '').toLowerCase() === name.toLowerCase()),
  );
  const likely = name.replace(EXTENT_ENDING, '');
  if (!owner && likely === name && !isSparse(head)) return damaged('this is no VMDK');
  const which = owner ?? (likely === name ? 'its descriptor' : `its descriptor, probably ${likely},`);
  const raw = isSparse(head) ? '' : '. To see its bytes as they are, use --in raw';
  return new VdmountError(
    'EINVAL',
    `this is only an extent of a VMDK disk: open ${printable(which)} instead${raw}`,
  );
}

async function findDescriptor(around: Surroundings): Promise<LocatedDescriptor> {
  const { file } = around.opener;
  const head = await readBytes(file, 0, Math.min(file.size, 4 * KiB), 'the header');
  const header = hasMagic(head, HOSTED_MAGIC) ? readHostedHeader(head) : undefined;
  if (header ? header.descriptorAt === 0 : !isDescriptor(head))
    throw await missingDescriptorError(around, head);
  const at = (header?.descriptorAt ?? 0) * SECTOR;
  const length = header ? header.descriptorLength * SECTOR : file.size;
  const bytes = await readBytes(file, at, Math.min(length, MAX_DESCRIPTOR_BYTES), 'the descriptor');
  if (length > bytes.length && bytes.readUInt16LE(bytes.length - 2) !== 0) {
    throw damaged(`the descriptor is longer than ${MAX_DESCRIPTOR_BYTES} bytes`);
  }
  const descriptor = parseDescriptor(bytes);
  const { extents, entries, strays } = descriptor;
  if ([...entries.keys()].some((key) => key.startsWith('encryption.'))) {
    throw unsupported('this VMDK is encrypted: decrypt it with VMware first');
  }
  if (header && entries.size + extents.length + strays.length === 0)
    throw await missingDescriptorError(around, head);
  if (extents.length === 0) throw damaged('the descriptor lists no extents');
  return { descriptor, bytes, at, monolithic: !!header && header.capacity > 0 && extents.length === 1 };
}

/** The name in the descriptor is ignored: the file may have been renamed since. */
async function openSelf({ file, log, label }: Opener, { extents }: Descriptor): Promise<Piece> {
  const map = await openSparse(file);
  const { capacity, grainSize } = map.sparse;
  const { size } = extents[0]!;
  if (size === capacity || alignUp(size, grainSize) === capacity) return sparsePiece(map, size);
  const doubt = `using the header's size of ${capacity} bytes, though the descriptor says ${size}`;
  (capacity < size ? noteIncomplete : noteDoubt)({ log, label }, doubt);
  return sparsePiece(map, capacity);
}

function factsOf(descriptor: Descriptor): [string, string][] {
  const shape = ['cylinders', 'heads', 'sectors'].map((key) => valueOf(descriptor, `ddb.geometry.${key}`));
  const facts = Object.entries(FACTS).map(([name, key]) => [name, valueOf(descriptor, key)]);
  facts.push(['Geometry', shape.every(Boolean) ? shape.join('/') : undefined]);
  facts.push(['Extents', String(descriptor.extents.length)]);
  return facts.filter((fact): fact is [string, string] => Boolean(fact[1]));
}

export async function open(opener: Opener): Promise<Image> {
  const found = await findDescriptor(new Surroundings(opener));
  const { descriptor } = found;
  const around = new Surroundings(opener, descriptor);
  const link = linkOf(descriptor);
  const pieces = found.monolithic
    ? [await openSelf(opener, descriptor)]
    : await openPieces(descriptor.extents, around);
  const parent = link && (await openParent(link, around));
  const hint = link?.hint;
  const parentMoved = parent && !(hint && parent.name === lastPart(hint) && (await opener.peek(hint, 1)));
  const cid = normalCid(valueOf(descriptor, 'CID'));
  const modificationUuid = uuidOf(descriptor, 'modification');
  const uuid = uuidOf(descriptor, 'image');
  return {
    disk: joinPieces(opener, pieces, parent?.disk),
    parent,
    variant: valueOf(descriptor, 'createType'),
    blockSize: pieces.find(({ map }) => map)?.map?.sparse.grainSize,
    geometry: geometryIn(descriptor),
    facts: factsOf(descriptor),
    ids: { ...(cid && { cid }), ...(uuid && { uuid }), ...(modificationUuid && { modificationUuid }) },
    parentModificationUuid: link?.modificationUuid,
    backing: parent && { name: hint ?? parent.name, format: 'vmdk' },
    qemuIncompatible:
      parentMoved || pieces.some((piece) => piece.qemuIncompatible) || !qemuUnderstands(found, link),
  };
}
