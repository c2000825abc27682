// A copy keeps several large reads going, and reads nothing twice. From a server that is near and fast, reading ahead
// and keeping blocks then only cost time, so such reads go straight into their buffers.
import { KiB, MiB } from '../../base/units.js';
import type { RemoteFile } from './piece.js';

/** In bytes per millisecond: 2 Gbit/s. To keep what comes this fast takes longer than to fetch it again. */
export const FAST_LINK = 256 * KiB;
const NEAR_MS = 5;
const BULK_READ = 2 * MiB;

/** Nothing if the read must take the usual way. */
export function readInBulk(file: RemoteFile, into: Buffer, offset: number): Promise<void> | undefined {
  const { link, meter } = file;
  const { length } = into;
  if (length < BULK_READ || !link || link.server.failing) return undefined;
  if (meter.best.bytesPerMs <= FAST_LINK || meter.best.roundTripMs > NEAR_MS) return undefined;
  const release = meter.reserve(length);
  return meter.measureForReader(length, () => link.fetch(into, offset, {})).finally(release);
}
