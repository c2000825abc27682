// Which remote locations may be asked for in the user's name.
import { spell, type Location } from './location.js';
import { perSession } from './remote/shared.js';
import type { SourceContext } from './source.js';

/**
 * From least to most. What only an image names is fetched as by anybody. It is on `trial` while the image has yet to
 * prove that it knew the file, and `vouched` for if the user typed it, allowed it or made the overlay on it.
 */
const STANDINGS = ['anonymous', 'trial', 'vouched'] as const;
export type Standing = (typeof STANDINGS)[number];

const standingsOf = perSession(() => new Map<string, Standing>());

/** Call this for every location that comes from an image, before it is opened. No image can lower a standing. */
export function noteStanding(context: SourceContext, location: Location, standing: Standing): void {
  if (location.kind === 'file') return;
  const [standings, place] = [standingsOf(context), spell(location)];
  const earlier = standings.get(place);
  if (!earlier || STANDINGS.indexOf(standing) > STANDINGS.indexOf(earlier)) standings.set(place, standing);
}

/** The locations that the user has given as images, as opposed to their parents and parts, by their spelling. */
export const typedImagesOf = perSession(() => new Set<string>());

export function standingOf(context: SourceContext, location: Location): Standing {
  return standingsOf(context).get(spell(location)) ?? 'vouched';
}

/** Whether it must be fetched without the keys, logins and certificates that name no server of their own. */
export function isAnonymous(context: SourceContext, location: Location): boolean {
  return standingOf(context, location) === 'anonymous';
}
