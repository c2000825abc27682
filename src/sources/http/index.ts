// HTTP and HTTPS locations.
import { VdmountError } from '../../disk/error.js';
import { formatSize } from '../../disk/units.js';
import type { HttpLocation } from '../location.js';
import type { RemoteObject } from '../remote/object.js';
import { perSession } from '../remote/shared.js';
import type { SourceContext } from '../source.js';
import { get } from './client.js';
import { credentialsOf, userOf } from './credentials.js';
import { checkUnencoded, foreignScheme, STATUS, statusError, type Head } from './head.js';
import { openRanges } from './ranges.js';
import { redirecting, type RedirectRules, type Route } from './route.js';

async function routeTo(context: SourceContext, start: URL, admit: RedirectRules['admit']): Promise<Route> {
  const credentials = await credentialsOf(context);
  const headersFor: RedirectRules['headersFor'] = (url) => ({
    ...credentials(url.origin),
    ...(url.origin === start.origin && userOf(start)),
    ...userOf(url),
  });
  function advice(head: Head): string {
    if (head.status !== STATUS.unauthorized) return '';
    const scheme = foreignScheme(head);
    if (scheme) return `; it asks for ${scheme} authentication, and vdmount has only Basic and Bearer`;
    if (headersFor(start).authorization) return '';
    return `; to send it credentials, pass --auth-file FILE --auth-origin ${start.origin}`;
  }
  return {
    ...redirecting((url, request) => get(context, url, request), start, { headersFor, admit }),
    refusal: (reply) => statusError(reply, 'the server', advice(reply)),
  };
}

/** For each origin, the first URL that opened there, and the origins that it led to. */
const pioneers = perSession(() => new Map<string, { href: string; reached: Set<string> }>());

function allowedByUser(context: SourceContext, url: URL): boolean {
  const { allowRef = [] } = context.options;
  const path = `${url.origin}${url.pathname}/`;
  const admits = (prefix: URL): boolean =>
    path.startsWith(prefix.origin + prefix.pathname.replace(/\/?$/, '/')) &&
    (prefix.pathname === '/' || !/%2f|%5c/i.test(path));
  return allowRef.some((prefix) => URL.canParse(prefix) && admits(new URL(prefix)));
}

/**
 * A remote image may name only its own origin, and a redirect must be no way around that. The first
 * URL on an origin cannot come from a remote image, so it may lead anywhere; the others only where it did.
 */
export async function connectHttp(
  { url: href }: HttpLocation,
  context: SourceContext,
): Promise<RemoteObject> {
  const start = new URL(href);
  const pioneer = pioneers(context).get(start.origin) ?? { href, reached: new Set([start.origin]) };
  const route = await routeTo(context, start, (url) => {
    if (pioneer.href === href) pioneer.reached.add(url.origin);
    if (pioneer.reached.has(url.origin) || allowedByUser(context, url)) return;
    const advice = `If you trust it, pass --allow-ref ${url.origin}`;
    throw new VdmountError('EPERM', `refused a redirect to another server. ${advice}`);
  });
  const object = await openRanges(route, context.signal, context.options);
  if (!pioneers(context).has(start.origin)) pioneers(context).set(start.origin, pioneer);
  return object;
}

/** The whole of a small file that the user named. Its server need not know ranges. */
export async function download(
  { url }: HttpLocation,
  context: SourceContext,
  limit: number,
): Promise<Buffer> {
  const route = await routeTo(context, new URL(url), () => {});
  const chunks: Buffer[] = [];
  let size = 0;
  const keep = (chunk: Buffer): void => {
    size += chunk.length;
    if (size > limit) throw new VdmountError('EFBIG', `it is larger than ${formatSize(limit)}`);
    chunks.push(Buffer.from(chunk));
  };
  const reply = await route.send({
    headers: {},
    signal: context.signal,
    receive(head) {
      if (head.status !== STATUS.ok) return undefined;
      checkUnencoded(head);
      return keep;
    },
  });
  if (reply.status !== STATUS.ok) throw route.refusal(reply);
  return Buffer.concat(chunks);
}
