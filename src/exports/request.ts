// What is asked of `openDisks`.
import type { InputStack } from '../open/inputs.js';
import type { ChainOptions } from '../open/target.js';
import type { AccessOptions } from '../options/image.js';
import type { WriteOptions } from '../options/mount.js';
import type { ViewOptions } from '../options/view.js';
import type { Location } from '../sources/location.js';

/** What follows from xmount's options. Users cannot give these. */
export interface ImpliedOptions {
  /** `replace` empties the overlay first; `read` shows it and takes no writes. */
  overlayUse?: 'write' | 'replace' | 'read';
  /** Adds a link to the main file, named after the image's parent. */
  linkParentName?: boolean;
}

export interface DiskOptions
  extends ChainOptions, ImpliedOptions, WriteOptions, ViewOptions, Pick<AccessOptions, 'acceptBase'> {}

export interface DiskRequest {
  /** As the user named it. */
  image: string | InputStack;
  options: DiskOptions;
  /** The image that a relative name counts from, as a backing name counts from its overlay. */
  relativeTo?: Location;
  /** Leaves it to the caller to check that each overlay lies on its own base. */
  unchecked?: boolean;
  /** Set if the caller will ask for `volumes`. */
  listsVolumes?: boolean;
  /** Where the disks will be served. It tells the temporary overlays of one image apart. */
  place?: string;
}

/** The options that select a disk from the image. */
export function choicesOf({ image, options }: DiskRequest): unknown[] {
  const cut = typeof image === 'string' ? [] : [image.morph, image.offset, image.sizeLimit];
  const volume = typeof image !== 'string' && image.volume?.name;
  return [...cut, options.snapshot, options.disk, volume, options.addMbr];
}

export function takesWrites({
  overlay,
  overlayUse,
  writable,
  ephemeral,
}: WriteOptions & ImpliedOptions): boolean {
  return Boolean(writable || ephemeral || (overlay !== undefined && overlayUse !== 'read'));
}

export function looksForVolumes({ volume, volumes, with: others }: DiskOptions): boolean {
  return volume !== undefined || Boolean(volumes || others?.length);
}
