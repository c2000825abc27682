// A new VMDK: its settings and descriptor, and the choice among three kinds of extent.
import { randomInt } from 'node:crypto';
import { misuse, VdmountError } from '../../base/error.js';
import { BIOS_LIMITS, IDE_LIMITS, spanning } from '../../disk/geometry.js';
import { alignUp, formatSize, KiB, SECTOR, TiB } from '../../base/units.js';
import { createWriter as rawWriter } from '../raw/write.js';
import { checkOptions, isOn, NUMBER, oneOf, SWITCH } from '../writer-options.js';
import type { Footprint, ImageWriter, WriterRequest, WriterSettings } from '../writer.js';
import { formatDescriptor, geometryEntries, quotable, type NewDescriptor } from './descriptor.js';
import { sparseFootprint, sparseWriter } from './write-sparse.js';
import { streamFootprint, streamWriter } from './write-stream.js';

const LARGEST_DISK = 64 * TiB;
/** No descriptor of ours is longer. */
const DESCRIPTOR_BYTES = KiB;

const OPTIONS = {
  subformat: oneOf('monolithicSparse', 'monolithicFlat', 'streamOptimized'),
  adapter_type: oneOf('ide', 'buslogic', 'lsilogic', 'legacyESX'),
  hwversion: NUMBER,
  toolsversion: NUMBER,
  compat6: SWITCH,
  zeroed_grain: SWITCH,
};

type Plan = Pick<NewDescriptor, 'kind' | 'size'>;

function planFor({ size, options }: WriterSettings): Plan {
  checkOptions('vmdk', OPTIONS, options);
  if (isOn(options.compat6) && options.hwversion) throw misuse('compat6 and hwversion exclude each other');
  if (size > LARGEST_DISK)
    throw new VdmountError('EFBIG', `a VMDK holds ${formatSize(LARGEST_DISK)} at most`);
  // A capacity of zero means that the data is in other files.
  if (size === 0) throw new VdmountError('EINVAL', 'a VMDK cannot be empty');
  return { kind: (options.subformat ?? 'monolithicSparse') as Plan['kind'], size: alignUp(size, SECTOR) };
}

function descriptorFor(
  { options, uuid, geometry = {} }: WriterRequest,
  { kind, size }: Plan,
  extent: string,
): Buffer {
  const { physical, bios } = geometry;
  const { adapter_type: adapter = 'ide', hwversion, compat6, toolsversion } = options;
  // VMware gives a SCSI disk the BIOS's geometry.
  const drive =
    physical ?? (adapter === 'ide' ? spanning(size, IDE_LIMITS) : spanning(size, bios ?? BIOS_LIMITS));
  const database = {
    'ddb.virtualHWVersion': hwversion ?? (isOn(compat6) ? '6' : '4'),
    ...geometryEntries(adapter, drive, bios),
    'ddb.adapterType': adapter,
    ...(toolsversion && { 'ddb.toolsVersion': toolsversion }),
    ...(uuid && { 'ddb.uuid.image': uuid }),
  };
  const cid = randomInt(0x1000_0000, 0xffff_fffe).toString(16);
  return formatDescriptor({ cid, kind, size, extent, database });
}

export const statedSectorSize = (): number => SECTOR;

export function footprintOf(settings: WriterSettings): Footprint {
  const { kind, size } = planFor(settings);
  if (kind === 'monolithicFlat') return { blockSize: size, lengthWith: () => DESCRIPTOR_BYTES + size };
  return (kind === 'streamOptimized' ? streamFootprint : sparseFootprint)(size);
}

export async function createWriter(request: WriterRequest): Promise<ImageWriter> {
  const { file, name, options } = request;
  const plan = planFor(request);
  const { kind, size } = plan;
  if (kind === 'monolithicFlat') {
    const extent = `${quotable(name).replace(/\.vmdk$/i, '')}-flat.vmdk`;
    await file.write(descriptorFor(request, plan, extent), 0);
    return rawWriter({ ...request, size, file: await request.sibling(extent) });
  }
  const descriptor = descriptorFor(request, plan, quotable(name));
  if (kind === 'streamOptimized') return streamWriter(file, size, descriptor);
  return sparseWriter(file, size, descriptor, isOn(options.zeroed_grain));
}
