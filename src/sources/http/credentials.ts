// Credentials and extra headers, and the origins that each may be sent to. No message repeats them.
import { unescape } from 'node:querystring';
import { misuse, VdmountError } from '../../disk/error.js';
import { printable } from '../../disk/text.js';
import { perSession } from '../remote/shared.js';
import { linesOf, readSmallFile, systemdCredential } from '../remote/small-file.js';
import type { SourceContext } from '../source.js';
import type { Headers } from './head.js';

type Field = [name: string, value: string];
/** By origin. Under the empty origin are those that name none. */
type Scoped = Map<string, Headers>;

/** These decide which bytes come back, or how, so they stay ours. */
const RESERVED =
  /^(range|if-.*|accept-encoding|content-length|transfer-encoding|te|connection|keep-alive|upgrade|expect|proxy-.*)$/;

function basic(userAndPassword: string): string {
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

const KINDS = [
  { option: 'headerFile', variable: 'VDMOUNT_HTTP_HEADERS', credential: 'http-headers', parse: parseHeader },
  { option: 'authFile', variable: 'VDMOUNT_HTTP_AUTH', credential: 'http-auth', parse: parseAuth },
] as const;

/** A path is refused, because it would seem to narrow where the credentials go. */
function parseOrigin(text: string): string | undefined {
  return /^https?:\/\/[^/?#@]+\/?$/i.test(text) && URL.canParse(text) ? new URL(text).origin : undefined;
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

/** Yields what tells the headers for an origin. */
export const credentialsOf = perSession(async (context: SourceContext) => {
  const { options } = context;
  const sets: Scoped[] = [];
  for (const { option, variable, credential, parse } of KINDS) {
    const inline = process.env[variable];
    const path = options[option] ?? (inline ? undefined : systemdCredential(credential));
    if (path !== undefined) sets.push(parseSections(await readSmallFile(path), path, parse));
    else if (inline) sets.push(parseSections(inline, variable, parse));
  }
  const named = (options.authOrigin ?? []).map(parseOrigin);
  if (named.includes(undefined))
    throw misuse('--auth-origin takes an origin, such as https://example.org:8443');
  return (origin: string): Headers => {
    const meant = named.length > 0 ? named.includes(origin) : context.typedOrigins.has(origin);
    return Object.assign(
      {},
      ...sets.map((set) => meant && set.get('')),
      ...sets.map((set) => set.get(origin)),
    );
  };
});

/** The credentials written into a URL. */
export function userOf({ username, password }: URL): Headers {
  return username || password ? { authorization: basic(unescape(`${username}:${password}`)) } : {};
}
