// Copying an image's remote files into the cache, so that it can be mounted with --offline.
import { misuse } from '../base/error.js';
import { pinUnpacked } from '../cache/unpack/index.js';
import { fillCache, localShare } from '../sources/remote/fill.js';
import { openDisks } from '../exports/index.js';
import { withSession } from '../open/session.js';
import type { JobOptions } from './job.js';

export interface FetchTotals {
  /** Of the image's remote files together, parents included. */
  size: number;
  /** How much had to come from a server this time. */
  fetched: number;
}

export async function fetchImage(
  name: string,
  options: JobOptions & { pin?: boolean },
): Promise<FetchTotals> {
  if (!options.remoteCache) throw misuse('name the folder to fetch into with --remote-cache DIR');
  if (options.offline) throw misuse('--offline forbids fetching');
  // The image itself may be an overlay that is mounted.
  return withSession({ ...options, forceShare: true, readAround: 0 }, async (session) => {
    await openDisks(session, { image: name, options });
    await fillCache(session, options.progress, options.pin);
    if (options.pin) await pinUnpacked(session);
    const share = await localShare(session);
    if (!share) throw misuse('no part of this image is on a server');
    return { size: share.total, fetched: session.counters.bytesFetched };
  });
}
