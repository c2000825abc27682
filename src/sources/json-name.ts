// QEMU's `json:{...}` names. Plain ones become a location of our own; any other is left to the bridge.
import { VdmountError } from '../base/error.js';
import { NBD_PORT, nbdHost, nbdSocket, parseLocation, resolvePath, type Location } from './location.js';

type Keys = Record<string, string | undefined>;

/** A place, and the format if the name gives one. */
export interface Named {
  location: Location;
  format?: string;
  /** For a `json:` name of a local file, its path as written there. */
  filename?: string;
}

const PLAIN_FORMATS = ['raw', 'qcow2', 'vdi', 'vmdk', 'vpc', 'vhdx'];
const MAX_NESTING = 16;

/** Keys that do not change which bytes are read. */
const TUNING =
  /^(cache\..*|read-only|auto-read-only|discard|node-name|aio|locking|readahead|timeout|reconnect-delay)$/;
const NBD_KEYS = /^(export|(server\.(data\.)?)?(host|port|path)|server\.type)$/;

/** Nested and dotted keys mean the same, and so do 1 and "1". */
function flatten(value: unknown, prefix = '', depth = 0): [string, string][] {
  if (typeof value !== 'object' || value === null) return [[prefix.slice(0, -1), String(value)]];
  if (depth > MAX_NESTING) throw new Error('it is nested too deeply');
  return Object.entries(value).flatMap(([key, inner]) => flatten(inner, `${prefix}${key}.`, depth + 1));
}

function protocolOf({ driver, ...keys }: Keys, base?: Location): Location | undefined {
  const names = Object.keys(keys).filter((key) => !TUNING.test(key));
  const only = (pattern: RegExp): boolean => names.every((key) => pattern.test(key));
  if (keys.filename && only(/^filename$/)) {
    if (!driver) return keys.filename.startsWith('json:') ? undefined : parseLocation(keys.filename, base);
    if (driver === 'file' || driver === 'host_device') return resolvePath(keys.filename, base);
  }
  if (/^https?$/.test(driver ?? '') && keys.url?.startsWith(`${driver}://`) && only(/^(url|sslverify)$/)) {
    return parseLocation(keys.url);
  }
  if (driver !== 'nbd' || !only(NBD_KEYS)) return undefined;
  const field = (key: string): string | undefined =>
    keys[`server.${key}`] ?? keys[`server.data.${key}`] ?? keys[key];
  const [socket, host] = [field('path'), field('host')];
  const server = socket ? nbdSocket(socket) : host && nbdHost(host, field('port') ?? NBD_PORT);
  return server ? { kind: 'nbd', server, exportName: keys.export ?? '', tls: false } : undefined;
}

/** QEMU takes strings in single quotes too, and scripts use them to spare the shell's escapes. */
function withDoubleQuotes(spec: string): string {
  const escapes: Record<string, string> = { "\\'": "'", '"': '\\"' };
  return spec.replace(/"(?:\\.|[^"\\])*(?:"|\\?$)|'(?:\\.|[^'\\])*(?:'|\\?$)/gs, (text) =>
    text.length > 1 && text.endsWith(text[0]!)
      ? `"${text.slice(1, -1).replace(/\\.|"/gs, (part) => escapes[part] ?? part)}"`
      : text,
  );
}

function entriesOf(spec: string): [string, string][] {
  const text = spec.slice('json:'.length);
  if (!/^\s*\{/.test(text)) throw new VdmountError('EINVAL', 'a json: name does not hold a JSON object');
  try {
    return flatten(JSON.parse(text));
  } catch (cause) {
    throw new VdmountError('EINVAL', 'a json: name does not hold valid JSON', { cause });
  }
}

function parseJson(spec: string, base?: Location): Named {
  const entries = entriesOf(spec);
  const keys: Keys = Object.fromEntries(entries);
  const direct = protocolOf(keys, base);
  if (direct) return { location: direct, filename: direct.kind === 'file' ? keys.filename : undefined };

  const inner: Keys = {};
  let plain = keys.driver === undefined || PLAIN_FORMATS.includes(keys.driver);
  for (const [key, value] of entries) {
    if (key.startsWith('file.')) inner[key.slice('file.'.length)] = value;
    else if (key !== 'driver' && !TUNING.test(key)) plain = false;
  }
  const location = plain ? protocolOf(inner, base) : undefined;
  // What a whole graph yields is the guest's disk, so it is not probed again.
  if (!location) return { location: { kind: 'qemu', spec }, format: 'raw' };
  return { location, format: keys.driver, filename: location.kind === 'file' ? inner.filename : undefined };
}

/** Parses any name of an image. */
export function parseName(text: string, base?: Location): Named {
  return text.startsWith('json:')
    ? parseJson(withDoubleQuotes(text), base)
    : { location: parseLocation(text, base) };
}
