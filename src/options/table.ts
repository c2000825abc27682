// Which options each use takes. An option that is added to one of these groups needs no other line.
import { CACHE_OPTIONS, FILL_OPTIONS } from './cache.js';
import type { OptionTable } from './declare.js';
import { ACCESS_OPTIONS, IMAGE_OPTIONS, READING_OPTIONS, SHARING_OPTIONS, VOLUME_OPTIONS } from './image.js';
import { AUDIT_OPTIONS, CONFIG_OPTIONS, FUSE_OPTIONS, LOG_OPTIONS, WRITE_OPTIONS } from './mount.js';
import { REMOTE_OPTIONS } from './remote.js';
import { UNPACK_OPTIONS } from './unpack.js';
import { VIEW_OPTIONS } from './view.js';
import { CACHE_FILE_OPTIONS, INPUT_OPTIONS } from './xmount.js';

/** Options by their heading in the help. */
export type Sections = Record<string, OptionTable>;

/** Of every command that opens an image. */
export const OPEN_SECTIONS: Sections = {
  'Image options:': { ...IMAGE_OPTIONS, ...ACCESS_OPTIONS },
  'Remote options:': { ...REMOTE_OPTIONS, ...CACHE_OPTIONS },
  'Options for compressed files:': UNPACK_OPTIONS,
};

export const MOUNT_SECTIONS: Sections = {
  'Options:': {
    ...VIEW_OPTIONS,
    ...VOLUME_OPTIONS,
    ...WRITE_OPTIONS,
    ...READING_OPTIONS,
    ...FILL_OPTIONS,
    ...AUDIT_OPTIONS,
    ...CONFIG_OPTIONS,
    ...FUSE_OPTIONS,
  },
  'Log options:': LOG_OPTIONS,
  'xmount options:': { ...INPUT_OPTIONS, ...CACHE_FILE_OPTIONS },
  ...OPEN_SECTIONS,
};

const merged = (sections: Sections): OptionTable => Object.assign({}, ...Object.values(sections));

/** Of a mount: on the command line, in a configuration file and in fstab. */
export const MOUNT_OPTIONS: OptionTable = merged(MOUNT_SECTIONS);

/** Of the API's `openImage`. */
export const OPEN_IMAGE_OPTIONS: OptionTable = {
  ...merged(OPEN_SECTIONS),
  ...READING_OPTIONS,
  ...VOLUME_OPTIONS,
  ...SHARING_OPTIONS,
  ...INPUT_OPTIONS,
  overlay: WRITE_OPTIONS.overlay,
  cache: CACHE_FILE_OPTIONS.cache,
  rocache: CACHE_FILE_OPTIONS.rocache,
};

/** Of the API's `mountImage`. A program has no need of a configuration file. */
export const MOUNT_IMAGE_OPTIONS: OptionTable = Object.fromEntries(
  Object.entries({ ...MOUNT_OPTIONS, ...SHARING_OPTIONS }).filter(([key]) => !(key in CONFIG_OPTIONS)),
);
