// The public API. Everything else is private.
export type { Disk, Extent } from './disk/disk.js';
export { VdmountError } from './base/error.js';
export { openImage, type OpenImage, type OpenImageOptions as OpenOptions } from './api/open.js';
export { mountImage, unmount, type Mount, type MountImageOptions as MountOptions } from './api/mount.js';
export { serveImage, type Server, type ServeImageOptions as ServeOptions } from './api/serve.js';
