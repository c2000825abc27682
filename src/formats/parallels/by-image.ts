// The Parallels disk that one of its .hds files stands for.
import type { Image, Opener } from '../format.js';
import { DESCRIPTOR_NAME } from './layout.js';
import { openWholeDisk } from './whole-disk.js';

export async function open(opener: Opener): Promise<Image> {
  return openWholeDisk({ ...opener, file: await opener.sibling(DESCRIPTOR_NAME) });
}
