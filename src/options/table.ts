// Every option with which an image is opened or mounted.
import { CACHE_OPTIONS } from './cache.js';
import type { OptionTable } from './declare.js';
import { ACCESS_OPTIONS, IMAGE_OPTIONS, SHARING_OPTIONS } from './image.js';
import { AUDIT_OPTIONS, FUSE_OPTIONS, LOG_OPTIONS, WRITE_OPTIONS } from './mount.js';
import { REMOTE_OPTIONS } from './remote.js';
import { VIEW_OPTIONS } from './view.js';

export const OPTIONS: OptionTable = {
  ...IMAGE_OPTIONS,
  ...ACCESS_OPTIONS,
  ...SHARING_OPTIONS,
  ...REMOTE_OPTIONS,
  ...CACHE_OPTIONS,
  ...VIEW_OPTIONS,
  ...WRITE_OPTIONS,
  ...FUSE_OPTIONS,
  ...AUDIT_OPTIONS,
  ...LOG_OPTIONS,
};
