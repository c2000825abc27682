// Credentials and extra headers, and the origins that each may be sent to. No message repeats them.
import { stat } from 'node:fs/promises';
import { unescape } from 'node:querystring';
import { misuse, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { perSession } from '../remote/shared.js';
import { linesOf, readSmallFile, systemdCredential } from '../remote/small-file.js';
import type { Location } from '../location.js';
import type { SourceContext, SourceOptions } from '../source.js';
import { isAnonymous } from '../standing.js';
import type { Headers } from './head.js';

type Field = [name: string, value: string];
/** By origin. Under the empty origin are those that name none. */
type Scoped = Map<string, Headers>;

/** These decide which bytes come back, or how, so they stay ours. */
const RESERVED =
  /^(range|if-.*|accept-encoding|content-length|transfer-encoding|te|connection|keep-alive|upgrade|expect|proxy-.*)$/;

export function basic(userAndPassword: string): string {
  return `Basic ${Buffer.from(userAndPassword).toString('base64')}`;
}

/** Each parser returns a field, or what is wrong with the line. */
function parseAuth(line: string): Field | string {
  const [, scheme, token] = /^(?:authorization:\s*)?(bearer|basic)\s+([!-~]+)$/i.exec(line) ?? [];
  if (scheme) return ['authorization', `${/^basic$/i.test(scheme) ? 'Basic' : 'Bearer'} ${token}`];
  if (/^[^:]*:/.test(line) && !/[\p{Cc}\ufffd]/u.test(line)) return ['authorization', basic(line)];
  if (/^[\w.~+/-]+=*$/.test(line)) return ['authorization', `Bearer ${line}`];
  return 'expected USER:PASSWORD or Bearer TOKEN, in UTF-8';
}

function parseHeader(line: string): Field | string {
  const [, name, value = ''] = /^([\w!#$%&'*+.^`|~-]+)\s*:\s*([\t -~]*)$/.exec(line) ?? [];
  if (!name) return 'expected Name: value, in ASCII';
  return RESERVED.test(name.toLowerCase()) ? `vdmount sets ${name} itself` : [name.toLowerCase(), value];
}

const KINDS = {
  headers: {
    option: 'headerFile',
    variable: 'VDMOUNT_HTTP_HEADERS',
    credential: 'http-headers',
    parse: parseHeader,
  },
  auth: { option: 'authFile', variable: 'VDMOUNT_HTTP_AUTH', credential: 'http-auth', parse: parseAuth },
} as const;

/** A path is refused, because it would seem to narrow where the credentials go. */
function parseOrigin(text: string): string | undefined {
  if (/^s3:\/\/[\w.-]+\/?$/.test(text)) return text.replace(/\/$/, '');
  const plain = /^https?:\/\/(\*\.)?[^/?#@*]+\/?$/i.test(text) && URL.canParse(text);
  return plain ? new URL(text).origin : undefined;
}

/** `https://*.example.org` stands for every subdomain, at any depth, with that scheme and port. */
function covers(pattern: string, origin: string): boolean {
  const [scheme, domain] = pattern.split('*') as [string, string?];
  return domain ? origin.startsWith(scheme) && origin.endsWith(domain) : pattern === origin;
}

function parseSections(text: string, source: string, parse: typeof parseAuth): Scoped {
  const scoped: Scoped = new Map();
  let origin = '';
  const wrong = (why: string): VdmountError => new VdmountError('EINVAL', why, { image: printable(source) });
  for (const [line, number] of linesOf(text)) {
    if (line.startsWith('[')) {
      origin = parseOrigin(/^\[(.*)\]$/.exec(line)?.[1]?.trim() ?? '') ?? '';
      if (!origin) throw wrong(`line ${number}: expected an origin, such as [https://example.org:8443]`);
      continue;
    }
    const field = parse(line);
    if (typeof field === 'string') throw wrong(`line ${number}: ${field}`);
    const headers = scoped.get(origin) ?? {};
    if (Object.hasOwn(headers, field[0]))
      throw wrong(`line ${number}: ${field[0]} is given twice for one origin`);
    scoped.set(origin, { ...headers, [field[0]]: field[1] });
  }
  if (scoped.size === 0) throw wrong('it holds nothing to send');
  return scoped;
}

/** An S3 object has two origins, its bucket's and its endpoint's, and what is given for either applies. */
export interface Credentials {
  /** Whether credentials that name no origin of their own may be sent there. */
  mayGoTo(origin: string): boolean;
  headersFor(...origins: string[]): Headers;
  authFor(origin: string): Headers;
  /** Reads the files again, after a refusal: a token may have been renewed. */
  reread(): Promise<void>;
}

type Kind = (typeof KINDS)[keyof typeof KINDS];

function pathOf(options: SourceOptions, { option, variable, credential }: Kind): string | undefined {
  return options[option] ?? (process.env[variable] ? undefined : systemdCredential(credential));
}

async function readKind(options: SourceOptions, kind: Kind): Promise<Scoped> {
  const [path, inline] = [pathOf(options, kind), process.env[kind.variable]];
  if (path !== undefined) return parseSections(await readSmallFile(path), path, kind.parse);
  return inline ? parseSections(inline, kind.variable, kind.parse) : new Map();
}

/** A pipe can be read only once, and a file may be half written. Then what was read before stays. */
async function rereadKind(options: SourceOptions, kind: Kind, before: Scoped): Promise<Scoped> {
  const path = pathOf(options, kind);
  try {
    return path && (await stat(systemdCredential(path) ?? path)).isFile()
      ? await readKind(options, kind)
      : before;
  } catch {
    return before;
  }
}

const credentialsOf = perSession(async ({ options, typedOrigins }) => {
  let [headers, auth] = [await readKind(options, KINDS.headers), await readKind(options, KINDS.auth)];
  const named = (options.authOrigin ?? []).map((text) => {
    const origin = parseOrigin(text);
    if (origin) return origin;
    throw misuse('--auth-origin takes an origin, such as https://example.org:8443 or https://*.example.org');
  });
  const mayGoTo = (origin: string, anonymous: boolean): boolean =>
    named.length > 0
      ? named.some((pattern) => covers(pattern, origin))
      : !anonymous && typedOrigins.has(origin);
  /** The more exact section wins. */
  function select(scoped: Scoped, origins: string[], anonymous: boolean): Headers {
    const wildcards = [...scoped.keys()]
      .filter((pattern) => origins.some((origin) => covers(pattern, origin)))
      .sort((a, b) => a.length - b.length);
    const sections = [
      ...(origins.some((origin) => mayGoTo(origin, anonymous)) ? [''] : []),
      ...wildcards,
      ...origins,
    ];
    return Object.assign({}, ...sections.map((section) => scoped.get(section)));
  }
  return (anonymous: boolean): Credentials => ({
    mayGoTo: (origin) => mayGoTo(origin, anonymous),
    headersFor: (...origins) => select(headers, origins, anonymous),
    authFor: (origin) => select(auth, [origin], anonymous),
    async reread() {
      headers = await rereadKind(options, KINDS.headers, headers);
      auth = await rereadKind(options, KINDS.auth, auth);
    },
  });
});

/** Those for the requests that fetch `location`, wherever it redirects. */
export async function credentialsFor(context: SourceContext, location: Location): Promise<Credentials> {
  return (await credentialsOf(context))(isAnonymous(context, location));
}

/** The credentials written into a URL. */
export function userOf({ username, password }: URL): Headers {
  return username || password ? { authorization: basic(unescape(`${username}:${password}`)) } : {};
}
