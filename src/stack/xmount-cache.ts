// A cache file that xmount wrote, as an overlay.
import type { Disk } from '../disk/disk.js';
import { unsupported } from '../disk/error.js';
import type { Image } from '../formats/format.js';
import type { OpenLayer } from './chain.js';

export async function isXmountCache(file: Disk): Promise<boolean> {
  void file;
  return false;
}

/**
 * `file` is a ResizableDisk unless the cache is to be read only; then the disk returned is writable too.
 * `view` is the name of the view that it is mounted as. `state` may carry the UUID and container changes.
 */
export async function openXmountCache(file: Disk, base: OpenLayer, view: string): Promise<Image> {
  void [file, base, view];
  throw unsupported('vdmount cannot open xmount caches');
}
