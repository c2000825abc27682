// The profile that lies beside a published image. A stranger may have written it, so it counts only for the
// files of that image's chain, which are open already.
import { explain, unsupported } from '../base/error.js';
import { decodeText } from '../base/text.js';
import { formatSize } from '../base/units.js';
import { openSource } from '../sources/index.js';
import { fileNameOf, parseLocation, resolvePath, type Location } from '../sources/location.js';
import { profileKey } from '../sources/remote/identity.js';
import { MAX_PROFILE_BYTES, parseProfile, type Profile } from '../sources/remote/profile.js';
import { remotesOf } from '../sources/remote/remotes.js';
import { imagesOf } from './backing/stamp.js';
import type { OpenLayer } from './chain.js';
import { checkReference } from './policy.js';
import type { Session } from './session.js';

export function profileBeside(image: Location): Location {
  return resolvePath(`${fileNameOf(image)}.profile`, image);
}

/** What profiles call the files of a chain, with the size of each. */
export function profileKeysOf(top: OpenLayer): Map<string, number> {
  const files = imagesOf(top).flatMap(({ files }) => [...(files ?? [])]);
  return new Map(files.map(([label, { size }]) => [profileKey(parseLocation(label), size), size]));
}

async function readProfileOf(session: Session, image: OpenLayer): Promise<Profile> {
  const to = profileBeside(image.location);
  await checkReference(session, { from: image.location, to, role: 'segment' });
  const file = await openSource(to, session, { lock: false });
  try {
    if (file.size > MAX_PROFILE_BYTES)
      throw unsupported(`it is larger than ${formatSize(MAX_PROFILE_BYTES)}`);
    const bytes = Buffer.alloc(file.size);
    await file.read(bytes, 0);
    const own = profileKeysOf(image);
    return new Map([...parseProfile(decodeText(bytes))].filter(([key]) => own.has(key)));
  } finally {
    await file.close();
  }
}

/** Does not wait for the profile. --prefetch and this host's own last start come first. */
export async function followPublishedProfile(session: Session, image: OpenLayer): Promise<void> {
  const remotes = await remotesOf(session);
  if (remotes.fetcher.prefetcher || session.options.offline) return;
  const loading = readProfileOf(session, image).catch((error: unknown): Profile => {
    if (!session.signal.aborted)
      session.log.info({}, `not following the profile of ${image.label}: ${explain(error).reason}`);
    return new Map();
  });
  await remotes.follow(loading);
}
