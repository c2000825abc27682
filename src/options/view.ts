import type { OptionTable, ValuesOf } from './declare.js';
import { GEOMETRY, oneOf, SWITCH, TEXT } from './values.js';

const VIEW_NAMES = ['raw', 'dmg', 'vdi', 'vhd', 'vmdk', 'vmdks'] as const;
export type ViewName = (typeof VIEW_NAMES)[number];

/** The files that a mount shows. */
export const VIEW_OPTIONS = {
  out: {
    type: oneOf(VIEW_NAMES, { dd: 'raw' }),
    value: 'view',
    help: 'what the disk is shown as (default: raw)',
  },
  name: {
    type: TEXT,
    value: 'name',
    help: "the name of the disk's file, with its extension (default: from the image's name)",
  },
  uuid: { type: TEXT, value: 'uuid', help: "the disk's identity, as hypervisors see it" },
  geometry: {
    type: GEOMETRY,
    value: 'C/H/S',
    help: "the disk's cylinders, heads and sectors (default: the image's, or its partition table's)",
  },
  allDisks: { type: SWITCH, help: 'show every disk of an archive or a folder, each under its own name' },
  partitions: { type: SWITCH, help: 'add NAME.p1, NAME.p2, ... for the partitions' },
  volumes: {
    type: SWITCH,
    help: 'add volumes/, with a file for each partition, RAID, LVM or encrypted volume',
  },
} satisfies OptionTable;

export type ViewOptions = ValuesOf<typeof VIEW_OPTIONS>;
