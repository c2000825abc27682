// The names of a chain's images as qemu-img shows them: from the name that was typed, not from the root.
import { basename, isAbsolute, resolve } from 'node:path';
import { parseName } from '../../../sources/json-name.js';
import { redact } from '../../../sources/location.js';
import type { OpenLayer } from '../../../open/chain.js';

/** A name that was typed or recorded, less its secrets. A path or a plain NBD address has none. */
export function withoutSecrets(name: string): string {
  if (/^nbds?\+unix:\/\/\/[^?]*\?socket=[^&]*$/.test(name)) return name;
  return /^(json|rbd):|:\/\//.test(name) ? redact(name) : name;
}

/** `name` as seen from the folder of `image`. */
export function beside(image: string, name: string): string {
  if (isAbsolute(name) || /^[^/]*:/.test(name)) return withoutSecrets(name);
  return image.slice(0, image.length - basename(image).length) + name;
}

/** A parent that was found in another place than its child records is named by that place. */
export function namesOf(typed: string, chain: OpenLayer[]): string[] {
  const names = [withoutSecrets(parseName(typed).filename ?? typed)];
  for (const { parent, backing } of chain.slice(0, -1)) {
    const name = beside(names.at(-1)!, backing?.name ?? '');
    const { location, label, inner } = parent!;
    // A parent that could not be opened has no location.
    if (!location) names.push(name);
    else if (location.kind !== 'file' || inner?.member) names.push(label);
    else names.push(resolve(name) === resolve(location.path) ? name : location.path);
  }
  return names;
}
