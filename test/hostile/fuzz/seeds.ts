import { archives } from './archive-seeds.js';
import { compressed } from './compressed-seeds.js';
import { aff4, cue } from './cue-aff4-seeds.js';
import { desktopVolumes } from './desktop-volume-seeds.js';
import * as images from './image-seeds.js';
import { luks } from './luks-seeds.js';
import { mac } from './mac-seeds.js';
import { others } from './other-seeds.js';
import { raid } from './raid-seeds.js';

/** Each makes the seeds of one group. */
export const GROUPS = Object.entries({
  ...images,
  compressed,
  archives,
  desktopVolumes,
  luks,
  mac,
  aff4,
  cue,
  raid,
  others,
});
