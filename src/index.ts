// The public API. Everything else is private.
export type { Disk, Extent } from './disk/disk.js';
export { VdmountError } from './disk/error.js';
export { openImage, type OpenImage } from './stack/open/image.js';
export type { OpenOptions } from './stack/session.js';
export { mountImage, type Mount } from './mount/api.js';
export type { MountOptions } from './mount/request/options.js';
export { unmount } from './mount/control/unmount.js';
