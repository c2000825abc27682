// The public API. Everything else is private.
export type { Disk, Extent } from './disk/disk.js';
export { VdmountError } from './disk/error.js';
export { openImage, type OpenImage, type OpenImageOptions as OpenOptions } from './stack/open/image.js';
export { mountImage, unmount, type Mount, type MountImageOptions as MountOptions } from './mount/api.js';
