// The UUID by which hypervisors know a disk.
import { createHash } from 'node:crypto';
import { realpathSync } from 'node:fs';
import { FileDisk } from '../sources/file/file.js';
import { unsigned } from '../sources/remote/identity.js';
import type { OpenLayer } from './chain.js';

/** A name-based UUID. Hypervisors have these registered, so the recipe must never change. */
export function uuidFrom(...parts: unknown[]): string {
  const hex = createHash('sha256').update(JSON.stringify(parts)).digest('hex');
  return hex.replace(/^(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/, '$1-$2-4$3-8$4-$5');
}

/** The text, if it is a UUID in the form that we store. */
export function asUuid(text: unknown): string | undefined {
  return typeof text === 'string' ? /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/.exec(text)?.[0] : undefined;
}

/**
 * For an image that stores none: made from where the image is, so that it is the same at every mount.
 * An overlay's birth counts too, as a new one may take the place of an old one that lives on elsewhere.
 */
function derivedUuid({ location, file, parent, label }: OpenLayer, choices: unknown[]): string {
  // A label lacks the query, which may select the disk.
  let place = location.kind === 'http' ? label + new URL(unsigned(location.url)).search : label;
  try {
    if (location.kind === 'file') place = realpathSync(location.path);
  } catch {
    // A new overlay has no name yet.
  }
  const birth = parent && file instanceof FileDisk ? [file.stats.ino, file.stats.birthtimeMs] : [];
  return uuidFrom(place, ...birth, ...choices.filter(Boolean));
}

/** `choices` are the options that select a disk from the image, such as an offset or a snapshot. */
export function uuidOf(layer: OpenLayer, choices: unknown[] = []): string {
  return asUuid(layer.state?.uuid) ?? derivedUuid(layer, choices);
}
