// Where an image is, parsed once from any of the ways that people and QEMU spell it.
import { posix } from 'node:path';
import { VdmountError } from '../base/error.js';
import { printable } from '../base/text.js';
import { exactUrl } from './exact-url.js';

export type NbdServer = { host: string; port: number } | { socket: string };
export type NbdLocation = {
  kind: 'nbd';
  server: NbdServer;
  exportName: string;
  tls: boolean;
  /** The name that the certificate must bear, if not the server's own. */
  tlsHostname?: string;
};
export type HttpLocation = { kind: 'http'; url: string };
export type S3Location = { kind: 's3'; bucket: string; key: string };
/** Anything that only the QEMU bridge opens, as it was typed. */
export type QemuLocation = { kind: 'qemu'; spec: string };
export type FileLocation = { kind: 'file'; path: string };
export type RemoteLocation = HttpLocation | S3Location | NbdLocation;
export type Location = FileLocation | RemoteLocation | QemuLocation;

export const NBD_PORT = 10809;
const MAX_PORT = 65_535;
/** Signed URLs reach a few thousand characters. */
const MAX_NAME_LENGTH = 32_768;
const SHOWN_LENGTH = 200;
const HOST_NAME = /^[\p{L}\p{M}\d_.:%-]+$/u;

const QEMU_SCHEMES = /^((ssh|iscsi|iser|gluster(\+\w+)?|ftps?|nfs|nvme):\/\/|(rbd|fat|json):)/;

const PARSERS: [RegExp, (text: string) => Location][] = [
  [/^https?:\/\//i, (text) => ({ kind: 'http', url: parseUrl(text).href })],
  [/^s3:\/\//i, parseS3],
  [/^nbds?(\+tcp|\+unix)?:\/\//i, parseNbdUrl],
  [/^nbd:/, parseOldNbd],
  [QEMU_SCHEMES, (spec) => ({ kind: 'qemu', spec })],
];

/** What a program makes of a URL that it takes for a path. It may hold a password. */
const LOST_SLASH = /^(https?|ftps?|nbds?|s3):\/(?!\/)/i;

function malformed(text: string, why: string): VdmountError {
  return new VdmountError('EINVAL', why, { image: redact(text) });
}

/** The text without what may be secret in it: a password, a query, the body of a `json:` graph. */
export function redact(text: string): string {
  if (text.startsWith('json:')) return 'json:{…}';
  if (text.startsWith('rbd:')) return printable(text.replace(/:(?=[\w-]+=).*/s, ''));
  if (LOST_SLASH.test(text)) return text.replace(/\/.*/s, '/…');
  if (!text.includes('://')) return printable(text);
  // A slash, a question mark or a hash in a password ends the host too soon, and seldom leaves a valid port.
  const login = URL.canParse(text.slice(text.search(/[\w+]*:\/\//))) ? /\/\/[^/?#]*@/ : /\/\/.*@/s;
  return printable(text.replace(login, '//').replace(/\?.*/s, ''));
}

/** An argument of the command line as others may see it. The name in it may follow an option's `=`. */
export function redactArgument(argument: string): string {
  if (/^nbds?\+unix:\/\/\/[^?]*\?socket=[^&]*$/.test(argument)) return argument;
  return argument.replace(/(?<=^|=)(json:|rbd:|[\w+]+:\/).*/s, redact);
}

function parseUrl(text: string): URL {
  if (!URL.canParse(text)) throw malformed(text, 'this is no valid URL');
  return exactUrl(text);
}

function decoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

function escaped(path: string): string {
  // Through UTF-8, since encodeURIComponent throws on half a surrogate pair.
  return Buffer.from(path).toString().split('/').map(encodeURIComponent).join('/');
}

/** Node takes a name with a NUL in it for a programmer's mistake, or for an abstract socket. */
function checkedName(text: string): string {
  if (text.includes('\0') || text.length > MAX_NAME_LENGTH) {
    throw malformed(text.slice(0, SHOWN_LENGTH), 'this is no valid name for an image');
  }
  return text;
}

export function nbdSocket(path: string): NbdServer {
  return { socket: posix.resolve(checkedName(path)) };
}

export function nbdHost(host: string, port: string | number): NbdServer {
  if (HOST_NAME.test(host) && /^\d{1,5}$/.test(`${port}`) && Number(port) <= MAX_PORT) {
    return { host, port: Number(port) };
  }
  throw malformed(`${host}:${port}`, 'this is no valid host and port');
}

function parseS3(text: string): Location {
  const [, bucket, key] = /^s3:\/\/([\w.-]+)\/(.+)$/is.exec(text) ?? [];
  if (!bucket || !key) throw malformed(text, 'expected s3://BUCKET/KEY');
  return { kind: 's3', bucket, key };
}

/** Not searchParams, which would read a plus in a path as a space. */
function parametersOf({ search }: URL): Map<string, string> {
  const pairs = search.slice(1).split('&').filter(Boolean);
  return new Map(
    pairs.map((pair) => pair.split(/=(.*)/s)).map(([name = '', value = '']) => [name, decoded(value)]),
  );
}

function parseNbdUrl(text: string): Location {
  const url = parseUrl(text);
  const [tls, unix] = [url.protocol.startsWith('nbds'), url.protocol.endsWith('+unix:')];
  const parameters = parametersOf(url);
  for (const name of parameters.keys()) {
    // To pass over one of these would open another disk than the one that was meant.
    if (!/^(export[-_]?(name)?|socket|host|port)$/i.test(name) || (unix && name === 'socket')) continue;
    throw malformed(text, `${url.protocol}// takes no parameter "${name}"`);
  }
  const tlsHostname = tls ? parameters.get('tls-hostname') : undefined;
  if (tlsHostname && !HOST_NAME.test(tlsHostname))
    throw malformed(text, 'tls-hostname is no valid host name');
  // An export's name is free text, and `pathname` would resolve the dots in it.
  const [, name = ''] = /\/\/[^/?#]*\/?([^?#]*)/.exec(text.trimEnd())!;
  const common = {
    kind: 'nbd',
    exportName: decoded(name),
    tls,
    ...(tlsHostname && { tlsHostname }),
  } as const;
  if (!unix) {
    const host = url.hostname.replace(/^\[|\]$/g, '') || 'localhost';
    return { ...common, server: nbdHost(host, url.port || NBD_PORT) };
  }
  const socket = parameters.get('socket');
  if (!socket) throw malformed(text, 'expected nbd+unix:///EXPORT?socket=PATH');
  return { ...common, server: nbdSocket(socket) };
}

function parseOldNbd(text: string): Location {
  const [, address = '', exportName = ''] = /^nbd:(.*?)(?::exportname=(.*))?$/s.exec(text) ?? [];
  const common = { kind: 'nbd', exportName, tls: false } as const;
  if (address.startsWith('unix:')) return { ...common, server: nbdSocket(address.slice(5)) };
  const [, host, port] = /^\[?(.+?)\]?:(\d{1,5})$/.exec(address) ?? [];
  if (!host || !port) throw malformed(text, 'expected nbd:HOST:PORT or nbd:unix:PATH');
  return { ...common, server: nbdHost(host, port) };
}

/** The folder stays as it is spelled: in a key or an export's name, leading and doubled slashes count. */
function sibling(name: string, relative: string): string {
  const parts = name.split('/').slice(0, -1);
  for (const part of posix.normalize(relative).split('/')) {
    if (part === '..') parts.pop();
    else if (part !== '.') parts.push(part);
  }
  return parts.join('/');
}

function spellNbd({ server, exportName, tls, tlsHostname }: NbdLocation): string {
  const scheme = tls ? 'nbds' : 'nbd';
  const name = escaped(exportName);
  const certified = tlsHostname ? `tls-hostname=${escaped(tlsHostname)}` : '';
  if ('socket' in server) {
    return `${scheme}+unix:///${name}?socket=${escaped(server.socket)}${certified && `&${certified}`}`;
  }
  const host = server.host.includes(':') ? `[${server.host}]` : server.host;
  return `${scheme}://${host}:${server.port}/${name}${certified && `?${certified}`}`;
}

/** `path` as seen from the folder of the image at `base`. An absolute path is a local file. */
export function resolvePath(path: string, base?: Location): Location {
  checkedName(path);
  if (!base || posix.isAbsolute(path)) return { kind: 'file', path: posix.resolve(path) };
  switch (base.kind) {
    case 'file':
      // Not normalised: `..` after a symbolic link means what the kernel says it means.
      return { kind: 'file', path: posix.dirname(base.path).replace(/\/?$/, '/') + path };
    case 'http':
      return { kind: 'http', url: new URL(escaped(path), base.url).href };
    case 's3':
      return { ...base, key: sibling(base.key, path) };
    case 'nbd':
      return { ...base, exportName: sibling(base.exportName, path) };
    case 'qemu': {
      const [, folder, query] = /^([^?]*\/|)[^/?]*(.*)$/s.exec(base.spec)!;
      const rest = escaped(path.replace(/^(\.\/)+/, ''));
      // The query holds settings of the connection, such as the host key.
      return { kind: 'qemu', spec: folder! + rest + (rest && query) };
    }
  }
}

/** Parses what a user typed, or what the image at `base` records. */
export function parseLocation(text: string, base?: Location): Location {
  if (!checkedName(text)) throw malformed(text, 'this is no valid name for an image');
  const parser = PARSERS.find(([pattern]) => pattern.test(text))?.[1];
  if (parser) return parser(text);
  if (text.startsWith('file://')) return resolvePath(decoded(parseUrl(text).pathname));
  if (text.startsWith('file:')) return resolvePath(text.slice('file:'.length), base);
  if (LOST_SLASH.test(text)) throw malformed(text, 'a URL has two slashes after its colon');
  const scheme = /^([a-z][a-z0-9+]+):\/\//i.exec(text)?.[1];
  if (scheme) throw malformed(text, `vdmount knows no ${scheme}:// locations`);
  return resolvePath(text, base);
}

/** The spelling to store: `parseLocation` reads it back, and so does QEMU where it can. May hold secrets. */
export function spell(location: Location): string {
  switch (location.kind) {
    case 'file':
      return location.path;
    case 'http':
      return location.url;
    case 's3':
      return `s3://${location.bucket}/${location.key}`;
    case 'qemu':
      return location.spec;
    case 'nbd':
      return spellNbd(location);
  }
}

/** The spelling to show and to log. */
export function describe(location: Location): string {
  if (location.kind === 'file') return printable(location.path);
  return location.kind === 'nbd' || location.kind === 's3'
    ? printable(spell(location))
    : redact(spell(location));
}

/** The last part of the location's path, fit to be a file name. */
export function fileNameOf(location: Location): string {
  const { kind } = location;
  const path = kind === 'nbd' ? location.exportName : kind === 'file' ? location.path : describe(location);
  const name = posix.basename(kind === 'http' ? decoded(new URL(path).pathname) : path).replaceAll('\0', '');
  return ['', '.', '..'].includes(name) || name === 'json:{…}' ? 'disk' : name;
}

/** What two remote locations share if they are on one server. */
export function originOf(location: RemoteLocation): string {
  if (location.kind === 'http') return new URL(location.url).origin;
  return location.kind === 's3' ? `s3://${location.bucket}` : spell({ ...location, exportName: '' });
}
