// What commands call a served disk: its mountpoint, its socket's path, or its HOST:PORT.
import { basename, dirname, join, resolve } from 'node:path';
import { mountAt } from '../../base/proc.js';
import { addressFrom, addressText } from '../../options/server.js';
import { parseLocation, type NbdServer } from '../../sources/location.js';
import { canonicalMountpoint, localName } from './mountpoint.js';

/** A link in a socket's own place is not followed, since that would make a socket wherever it points. */
export function placeOfServer(server: NbdServer): string {
  if ('host' in server) return addressText(addressFrom(addressText(server)) ?? server);
  const path = resolve(server.socket);
  return join(canonicalMountpoint(dirname(path)), basename(path));
}

/** The place that `name` stands for, unless it is a file's name. "./" before it keeps a path from being an address. */
export function placeNamed(name: string): string {
  const address = addressFrom(name);
  const path = canonicalMountpoint(name);
  return address && !mountAt(path) ? addressText(address) : path;
}

/** For the commands that take only a served disk, and so the URI that its server has printed too. */
export function typedPlace(name: string): string {
  const location = /^nbds?(\+\w+)?:\/\//i.test(name) ? parseLocation(name) : undefined;
  return location?.kind === 'nbd' ? placeOfServer(location.server) : placeNamed(localName(name));
}
