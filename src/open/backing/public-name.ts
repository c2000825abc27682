// Overlays are handed around, so the name of a base goes into one without its passwords and tokens.
import { exactUrl } from '../../sources/exact-url.js';
import { parseName } from '../../sources/json-name.js';
import { redact, spell } from '../../sources/location.js';
import { publicUrl } from '../../sources/remote/identity.js';

/** A password, a query, Ceph's key, or a graph's cookie. */
const SECRET_FOR_QEMU = /\/\/[^/]*[:%][^/]*@|(ftp|http)s?:\/\/[^"?]*\?|:key=|cookie["']/;

/** A login for HTTP is kept nowhere: it has files and variables of its own. */
export function withoutPassword(name: string): string {
  if (!name.includes('@')) return name;
  const { location } = parseName(name);
  if (location.kind === 'nbd') return spell(location);
  return location.kind === 'http'
    ? Object.assign(exactUrl(location.url), { username: '', password: '' }).href
    : name;
}

/** The name as it is, unless it may hold a secret. */
export function publicName(name: string): string {
  const plain = withoutPassword(name);
  const { location } = parseName(plain);
  if (location.kind === 'qemu') return SECRET_FOR_QEMU.test(plain) ? redact(plain) : plain;
  if (location.kind !== 'http') return plain;
  const { url, isCut } = publicUrl(location.url);
  return isCut ? url : plain;
}
