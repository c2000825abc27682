// What the caches know a file by, and what they call it for people.
import { createHash } from 'node:crypto';
import { describe, spell, type Location, type RemoteLocation } from './location.js';
import { publicUrl, unsigned } from './remote/identity.js';

/** It holds no login and no query. Where a query chooses the file, a short hash of it tells such files apart. */
export function nameInCache(location: Location): string {
  if (location.kind !== 'http') return location.kind === 'qemu' ? describe(location) : spell(location);
  const [path, ...query] = publicUrl(location.url).url.split('?');
  if (query.length === 0) return path!;
  return `${path}#${createHash('sha256').update(query.join('?')).digest('hex').slice(0, 8)}`;
}

export async function identityOf(location: RemoteLocation): Promise<string> {
  if (location.kind === 'http') return unsigned(location.url);
  if (location.kind === 'nbd') return spell(location);
  // Two stores may each have a bucket of this name.
  const { endpoint } = await (await import('./s3/settings.js')).readSettings();
  return `${endpoint?.href ?? ''} ${spell(location)}`;
}
