// What only one format can tell, under qemu-img's names.
import { readBytes } from '../../../disk/io.js';
import { SECTOR } from '../../../base/units.js';
import { hasMagic } from '../../../disk/sample.js';
import { isEnabled, readBitmaps } from '../../../formats/qcow2/metadata/bitmaps.js';
import {
  compressionOf,
  extensionOf,
  hasFeature,
  readHeader,
} from '../../../formats/qcow2/metadata/header.js';
import { AUTOCLEAR, BITMAP_FLAG, COMPATIBLE, EXTENSION } from '../../../formats/qcow2/layout.js';
import { readSnapshots, type Snapshot } from '../../../formats/qcow2/metadata/snapshots.js';
import type { OpenLayer } from '../../../open/chain.js';
import { beside } from './names.js';

interface BitmapInfo {
  name: string;
  granularity: number;
  flags: string[];
}

export interface Details {
  dirty?: boolean;
  snapshots?: Snapshot[];
  specific?: { bitmaps?: BitmapInfo[] } & Record<string, unknown>;
}

async function qcow2({ file }: OpenLayer): Promise<Details> {
  const { header } = await readHeader(file);
  const bitmaps = (await readBitmaps(file, header)).map((bitmap) => ({
    flags: [...(bitmap.flags & BITMAP_FLAG.inUse ? ['in-use'] : []), ...(isEnabled(bitmap) ? ['auto'] : [])],
    name: bitmap.name,
    granularity: 2 ** bitmap.granularityBits,
  }));
  const specific = {
    compat: header.version === 2 ? '0.10' : '1.1',
    'compression-type': compressionOf(header),
    'refcount-bits': 1 << header.refcountOrder,
    ...(header.version > 2 && {
      'lazy-refcounts': (header.compatible & COMPATIBLE.lazyRefcounts) !== 0n,
      'extended-l2': hasFeature(header, 'extendedL2'),
      corrupt: hasFeature(header, 'corrupt'),
    }),
    ...(hasFeature(header, 'dataFile') && {
      'data-file': extensionOf(header, EXTENSION.dataFile)?.toString(),
      'data-file-raw': (header.autoclear & AUTOCLEAR.rawDataFile) !== 0n,
    }),
    ...(bitmaps.length > 0 && { bitmaps }),
  };
  const { snapshots } = await readSnapshots(file, header);
  return { dirty: hasFeature(header, 'dirty'), snapshots, specific };
}

async function vmdk({ file, variant, blockSize }: OpenLayer, name: string): Promise<Details> {
  const { parseDescriptor, valueOf } = await import('../../../formats/vmdk/descriptor.js');
  const { readHostedHeader } = await import('../../../formats/vmdk/hosted.js');
  const { FLAG, HOSTED_MAGIC, MAX_DESCRIPTOR_BYTES, NO_PARENT_CID } =
    await import('../../../formats/vmdk/layout.js');
  const head = await readBytes(file, 0, Math.min(SECTOR, file.size), 'the header');
  const header = hasMagic(head, HOSTED_MAGIC) ? readHostedHeader(head) : undefined;
  const length = Math.min(header ? header.descriptorLength * SECTOR : file.size, MAX_DESCRIPTOR_BYTES);
  const descriptor = parseDescriptor(
    await readBytes(file, (header?.descriptorAt ?? 0) * SECTOR, length, 'the descriptor'),
  );
  const cid = (key: string): number => Number.parseInt(valueOf(descriptor, key) ?? NO_PARENT_CID, 16);
  const extents = descriptor.extents.map((extent) => ({
    'virtual-size': extent.size,
    filename: header ? name : extent.name && beside(name, extent.name),
    format: header ? '' : extent.type,
    'cluster-size': extent.type.endsWith('SPARSE') ? blockSize : undefined,
    compressed: header && header.flags & FLAG.compressed ? true : undefined,
  }));
  return { specific: { cid: cid('CID'), 'parent-cid': cid('parentCID'), 'create-type': variant, extents } };
}

const DETAILS: Record<string, (layer: OpenLayer, name: string) => Promise<Details>> = { qcow2, vmdk };

export async function detailsOf(layer: OpenLayer, name: string): Promise<Details> {
  return DETAILS[layer.format]?.(layer, name) ?? {};
}
