// A Parallels disk: a descriptor with its images, or one expanding image by itself.
import { MappedDisk } from '../../disk/block-map.js';
import { misuse } from '../../base/error.js';
import { salvageFor } from '../../disk/salvage.js';
import type { Image, Opener } from '../format.js';
import { noteIncomplete } from '../../wrappers/opener.js';
import { sampleOf } from '../../disk/sample.js';
import { openExpanding } from './images.js';
import { DESCRIPTOR_NAME } from './layout.js';
import { doubtOfLoneImage } from './lone-image.js';
import { isDescriptor } from './probe.js';
import { openWholeDisk } from './whole-disk.js';

export async function open(opener: Opener): Promise<Image> {
  const { file, name, label, options } = opener;
  if (isDescriptor(await sampleOf(file, name))) return openWholeDisk(opener);
  if (options.snapshot !== undefined)
    throw misuse(`--snapshot needs the .hdd folder or ${DESCRIPTOR_NAME}, and ${label} is one image`);
  const { size, clusterSize, inUse, qemuReads, locate, close } = await openExpanding(file);
  const doubt = await doubtOfLoneImage(opener, opener.peek);
  if (doubt) noteIncomplete(opener, doubt);
  return {
    disk: new MappedDisk({ label, size, salvage: salvageFor(opener), locate, close }),
    variant: 'expanding',
    blockSize: clusterSize,
    facts: inUse ? [['State', 'in use, or not closed cleanly']] : [],
    qemuIncompatible: !qemuReads,
  };
}
