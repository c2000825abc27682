// The options that name files, so that they can be made independent of a working directory.
import { isAbsolute, join } from 'node:path';
import { SERVE_OPTIONS } from '../../options/table.js';
import { systemdCredential, systemdCredentials } from '../../sources/remote/small-file.js';
import { canonicalMountpoint, localName } from './mountpoint.js';
import type { ServeRequest } from './options.js';

const SCHEME = /^([a-z][\w+]+:\/\/|(nbd|json|rbd|fat|file):)/i;
/** The credential that stands in for `--key-file`. */
const KEY_CREDENTIAL = 'key';

/** `folder` is asked only if need be: a working directory may have been deleted. */
export function absoluteFile(name: string, folder: () => string): string {
  return name === '' || isAbsolute(name) ? name : join(folder(), localName(name));
}

export function absoluteLocation(name: string, folder: () => string): string {
  return SCHEME.test(name) ? name : absoluteFile(name, folder);
}

/** The value of the option `key`, with a relative path in it made absolute. */
export function absoluteOption(key: string, value: string, folder: () => string): string {
  const { path, keywords } = SERVE_OPTIONS[key]?.type ?? {};
  if (path === 'location') return absoluteLocation(value, folder);
  if (!path || value === '' || keywords?.includes(value)) return value;
  return (path === 'secret' && systemdCredential(value)) || absoluteFile(value, folder);
}

/**
 * The request as it is served: with no relative paths in its options, and no links in its mountpoint.
 * `caller` is the process whose descriptors /dev/stdin and /dev/fd/N mean, if not the one that serves.
 */
export function withAbsolutePaths<R extends ServeRequest & { mountpoint?: string }>(
  request: R,
  caller?: number,
): R {
  function anchor(key: string, value: unknown): unknown {
    if (Array.isArray(value)) return value.map((each) => anchor(key, each));
    if (typeof value !== 'string') return value;
    const [named, fd = '0'] = /^\/(?:dev\/stdin|(?:dev|proc\/self)\/fd\/(\d+))$/.exec(value) ?? [];
    if (named && caller && SERVE_OPTIONS[key]?.type.path === 'secret') return `/proc/${caller}/fd/${fd}`;
    return absoluteOption(key, value, () => process.cwd());
  }
  const credentials = systemdCredentials(KEY_CREDENTIAL);
  const keyFile = request.options.keyFile ?? (credentials.length > 1 ? credentials : credentials[0]);
  const given = Object.entries({ ...request.options, keyFile }).filter(([, value]) => value !== undefined);
  const options = Object.fromEntries(given.map(([key, value]) => [key, anchor(key, value)]));
  if (request.mountpoint === undefined) return { ...request, options };
  return { ...request, mountpoint: canonicalMountpoint(localName(request.mountpoint)), options };
}
