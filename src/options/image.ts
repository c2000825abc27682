import { isEncoding } from '../base/encodings.js';
import { misuse } from '../base/error.js';
import type { OptionTable, ValuesOf, ValueType } from './declare.js';
import { FORMAT, listOf, LOCATION, oneOf, oneOrMore, SECRET_FILE, SWITCH, TEXT } from './values.js';

const ENCODING: ValueType<string> = {
  expected: 'the name of an encoding',
  takesText: true,
  accepts: (value): value is string => typeof value === 'string' && isEncoding(value),
  parse(text) {
    if (isEncoding(text)) return text;
    throw misuse('Expected an encoding such as cp866, cp932, gbk or windows-1251.');
  },
};

/** These speak of one image and its chain, so they go with that image, and not with the session. */
export const IMAGE_OPTIONS = {
  format: { type: FORMAT, flag: false, help: "the top image's format (default: detected)" },
  parent: {
    type: listOf(LOCATION),
    value: 'file',
    help: 'the new place of a parent that has moved; repeat for those below it',
  },
  disk: {
    type: TEXT,
    value: 'which',
    help: 'which disk of an archive, CD or AFF4 volume: a number from 1, or its name',
  },
} satisfies OptionTable;

/** These too go with one image. Only a mount and the API take them; the commands have flags of their own. */
export const READING_OPTIONS = {
  snapshot: { type: TEXT, value: 'name', help: 'show a qcow2 or Parallels snapshot, read-only' },
  onCorrupt: {
    type: oneOf(['error', 'zero']),
    value: 'action',
    help: 'what a damaged block reads as (default: error)',
  },
} satisfies OptionTable;

/** These go with the first image of a mount, of the API, and of a command that reads a disk. */
export const VOLUME_OPTIONS = {
  volume: { type: TEXT, value: 'name', help: 'take this volume as the disk; vdmount info lists them' },
  with: {
    type: listOf(LOCATION),
    value: 'image',
    help: 'another disk of the same case, or a detached LUKS header; repeat for more',
  },
  addMbr: {
    type: SWITCH,
    help: 'put a partition table and boot code before a bare volume, so that it boots',
  },
} satisfies OptionTable;

/** For the images of a command but the first. */
export const NOT_OF_FIRST = { parent: undefined, volume: undefined, with: undefined, addMbr: undefined };

/** What may be opened, and with which key. These hold for every image that a command opens. */
export const ACCESS_OPTIONS = {
  acceptBase: { type: SWITCH, help: "use an overlay's base even if it has changed" },
  allowRef: {
    type: listOf(LOCATION),
    value: 'prefix',
    help: 'let images name files or URLs under this prefix',
  },
  noRefs: { type: SWITCH, help: 'refuse an image that names a parent, an extent or a data file' },
  encoding: {
    type: ENCODING,
    value: 'name',
    help: 'the code page of file names in an archive, cue sheet or descriptor, such as cp932 (default: detected)',
  },
  keyFile: {
    type: oneOrMore(SECRET_FILE),
    value: 'file',
    help: 'a passphrase or key for an encrypted image or volume; repeat for more',
  },
} satisfies OptionTable;

/** Not for a mount, which would show a mix of old and new for as long as it runs. */
export const SHARING_OPTIONS = {
  forceShare: {
    type: SWITCH,
    flag: '-U, --force-share',
    help: 'read an image though another process writes it',
  },
} satisfies OptionTable;

export type ImageOptions = ValuesOf<typeof IMAGE_OPTIONS & typeof READING_OPTIONS & typeof VOLUME_OPTIONS>;
export type AccessOptions = ValuesOf<typeof ACCESS_OPTIONS>;
export type SharingOptions = ValuesOf<typeof SHARING_OPTIONS>;
