import type { FolderKind } from '../format.js';
import { startsWith, type Sample } from '../../disk/sample.js';
import { DESCRIPTOR_NAME, MAGIC } from './layout.js';

export const HDD: FolderKind = {
  name: /\.hdd$/i,
  mainFile: (names = [DESCRIPTOR_NAME]) => names.find((name) => name === DESCRIPTOR_NAME),
};

const isExpanding = startsWith(...Object.values(MAGIC));

export function isDescriptor({ head }: Sample): boolean {
  return head.includes('<Parallels_disk_image') && /^\s*</.test(head.toString());
}

export function probeParallels(sample: Sample): boolean {
  return isExpanding(sample) || isDescriptor(sample);
}
