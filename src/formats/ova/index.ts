import { unsupported } from '../../disk/error.js';
import type { Image } from '../format.js';

export async function open(): Promise<Image> {
  throw unsupported('vdmount cannot read ova images');
}
