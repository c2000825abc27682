// Which options each use takes. An option that is added to one of these groups needs no other line.
import { CACHE_OPTIONS, FILL_OPTIONS } from './cache.js';
import type { OptionTable } from './declare.js';
import { ACCESS_OPTIONS, IMAGE_OPTIONS, READING_OPTIONS, SHARING_OPTIONS, VOLUME_OPTIONS } from './image.js';
import { AUDIT_OPTIONS, CONFIG_OPTIONS, FUSE_OPTIONS, LOG_OPTIONS, WRITE_OPTIONS } from './mount.js';
import { REMOTE_OPTIONS } from './remote.js';
import { SERVER_OPTIONS } from './server.js';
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

const without = (table: OptionTable, others: OptionTable): OptionTable =>
  Object.fromEntries(Object.entries(table).filter(([key]) => !(key in others)));

/** A server has a meaning of its own for --insecure. */
export const SERVE_SECTIONS: Sections = {
  'Server options:': SERVER_OPTIONS,
  ...Object.fromEntries(
    Object.entries(MOUNT_SECTIONS).map(([heading, table]) => [heading, without(table, SERVER_OPTIONS)]),
  ),
};

const merged = (sections: Sections): OptionTable => Object.assign({}, ...Object.values(sections));

/** Of a mount: on the command line, in a configuration file and in fstab. */
export const MOUNT_OPTIONS: OptionTable = merged(MOUNT_SECTIONS);

/** Of a server. Those of a mount are all among them, though it refuses some. */
export const SERVE_OPTIONS: OptionTable = merged(SERVE_SECTIONS);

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
export const MOUNT_IMAGE_OPTIONS: OptionTable = without(
  { ...MOUNT_OPTIONS, ...SHARING_OPTIONS },
  CONFIG_OPTIONS,
);

/** Of the API's `serveImage`. */
export const SERVE_IMAGE_OPTIONS: OptionTable = { ...MOUNT_IMAGE_OPTIONS, ...SERVER_OPTIONS };
