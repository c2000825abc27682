// The recorded boot that goes beside a published image.
import { existsSync } from 'node:fs';
import { explain, misuse } from '../../base/error.js';
import { chainOf, type OpenLayer } from '../../open/chain.js';
import { profileBeside, profileKeysOf } from '../../open/published.js';
import type { Session } from '../../open/session.js';
import { redact, resolvePath, spell } from '../../sources/location.js';
import { MAX_PROFILE_BYTES, parseProfile, type Profile } from '../../sources/remote/profile.js';
import { lastStart } from '../../sources/remote/store/starts.js';
import { readText } from '../../sources/whole-text.js';

/** The one that is named, or was recorded with the overlay, or lies beside it, or else the last start that the cache has kept. */
export async function recordedBoot(session: Session, top: OpenLayer, given?: string): Promise<Profile> {
  const own = top.location.kind === 'file' ? top.state?.profile : undefined;
  const places = [
    ...(typeof own === 'string' ? [resolvePath(own, top.location)] : []),
    profileBeside(top.location),
  ];
  const name = given ?? places.map(spell).find(existsSync);
  if (name !== undefined) {
    return readText(name, session, MAX_PROFILE_BYTES)
      .then(parseProfile)
      .catch((error: unknown) => {
        throw explain(error, { image: redact(name) });
      });
  }
  const { remoteCache } = session.options;
  for (const { location } of chainOf(top))
    if (remoteCache && location.kind !== 'file' && location.kind !== 'qemu')
      return lastStart(remoteCache, location);
  return new Map();
}

/** Only what concerns the files of `base`. The archive may have one of them under another name. */
export function profileFor(base: OpenLayer, recorded: Profile, given?: string): Profile {
  const profile: Profile = new Map();
  for (const [key, size] of profileKeysOf(base)) {
    const alike = [...recorded.keys()].filter((other) => parseInt(other) === size);
    const ranges = recorded.get(alike.length === 1 ? alike[0]! : key);
    if (ranges) profile.set(key, ranges);
  }
  if (given !== undefined && profile.size === 0)
    throw misuse(`${redact(given)} was not recorded on ${base.label}`);
  return profile;
}
