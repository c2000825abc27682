// What the cache knows a remote object by.
import { spell, type RemoteLocation } from './location.js';
import { unsigned } from './remote/identity.js';

export async function identityOf(location: RemoteLocation): Promise<string> {
  if (location.kind === 'http') return unsigned(location.url);
  if (location.kind === 'nbd') return spell(location);
  // Two stores may each have a bucket of this name.
  const { endpoint } = await (await import('./s3/settings.js')).readSettings();
  return `${endpoint?.href ?? ''} ${spell(location)}`;
}
