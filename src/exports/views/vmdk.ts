// The disk as a flat extent, beside a descriptor that names it.
import { fromBytes } from '../../disk/compose.js';
import { isWritable } from '../../disk/disk.js';
import { alignUp, SECTOR } from '../../base/units.js';
import { quotable } from '../../formats/vmdk/descriptor.js';
import { framed, padding } from './frame.js';
import { stemOf, type View } from './view.js';
import { DescriptorFile, KeptDescriptor } from './vmdk-descriptor.js';

const LONGEST_NAME_BYTES = 255;

function extentName(name: string): string {
  const stem = [...quotable(stemOf(name))];
  const named = (ending: string): string => {
    while (Buffer.byteLength(stem.join('') + ending) > LONGEST_NAME_BYTES) stem.pop();
    return stem.join('') + ending;
  };
  return named('.dd') === name ? named('-flat.raw') : named('.dd');
}

function vmdkView(adapter: string): View {
  return (context) => {
    const { disk, name } = context;
    const size = alignUp(disk.size, SECTOR);
    const extent = extentName(name);
    const kept = new KeptDescriptor(context, { size, adapter, extent });
    const flat = size === disk.size ? disk : framed(disk, { before: [], after: [padding(size - disk.size)] });
    return {
      entries: [
        { name, disk: isWritable(disk) ? new DescriptorFile(kept, disk) : fromBytes(kept.format()) },
        { name: extent, disk: flat },
      ],
      data: { of: extent, offset: 0 },
      scratch: true,
    };
  };
}

export const ideVmdkView = vmdkView('ide');
export const scsiVmdkView = vmdkView('lsilogic');
