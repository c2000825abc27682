// Whether a session has read what not everyone can. Files that are made from that are for their owner alone.
import type { Location } from './location.js';
import { perSession } from './remote/shared.js';
import type { SourceOptions } from './source.js';

/** Set by whatever uses a passphrase or credentials. Local files speak through their modes instead. */
export const privacyOf = perSession(() => ({ ownerOnly: false }));

/** Whether it takes more than an ordinary account to read the location, as far as its name tells. */
export function isRestricted(location: Location, { offline, noSignRequest }: SourceOptions): boolean {
  if (location.kind === 'file') return false;
  // The cache does not know how its bytes were got, and QEMU has keys of its own.
  if (offline || location.kind === 'qemu') return true;
  if (location.kind === 's3') return !noSignRequest;
  if (location.kind === 'nbd') return location.tls || 'socket' in location.server;
  // Servers have many names for a token, so any query counts.
  return new URL(location.url).search !== '';
}
