// HTTP and HTTPS locations.
import { VdmountError } from '../../base/error.js';
import { exactUrl } from '../exact-url.js';
import type { HttpLocation } from '../location.js';
import type { Alive, RemoteObject } from '../remote/object.js';
import { perSession } from '../remote/shared.js';
import type { SourceContext } from '../source.js';
import { wholeBody } from './body.js';
import { credentialsFor } from './credentials.js';
import { checkUnencoded } from './encoding.js';
import { STATUS } from './head.js';
import { openRanges } from './ranges.js';
import { redirecting, type Admit, type Route } from './route.js';
import { Visitor } from './visitor.js';

/** What a server may take for a step out of a folder, though it is none in a URL. */
const DISGUISED_STEP = /%2f|%5c|%25|(\.|%2e){2}(;|%3b)/i;

async function routeTo(context: SourceContext, url: string, admit: Admit): Promise<Route> {
  const start = exactUrl(url);
  const visitor = new Visitor(context, await credentialsFor(context, { kind: 'http', url }), start);
  return {
    ...redirecting((url, request) => visitor.get(url, request), start, admit),
    refusal: (reply) => visitor.refusal(reply),
  };
}

/** Whether `url` is in the folder of `first` or below it, and has no query of its own. */
function isPlainSibling(url: URL, first: URL): boolean {
  const folder = new URL('.', first).pathname;
  const inside = url.pathname.startsWith(folder) && !DISGUISED_STEP.test(url.pathname.slice(folder.length));
  return inside && (!url.search || url.search === first.search);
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
 * URL on an origin cannot come from a remote image, so it may lead anywhere, and so may its plain
 * siblings. Any other URL could be an open redirect, and may lead only where the first did.
 */
export async function connectHttp(
  { url: href }: HttpLocation,
  context: SourceContext,
  alive: Alive,
): Promise<RemoteObject> {
  const start = exactUrl(href);
  const pioneer = pioneers(context).get(start.origin) ?? { href, reached: new Set([start.origin]) };
  const sibling = isPlainSibling(start, exactUrl(pioneer.href));
  const route = await routeTo(context, href, (url) => {
    if (pioneer.href === href) pioneer.reached.add(url.origin);
    if (sibling || pioneer.reached.has(url.origin) || allowedByUser(context, url)) return;
    const advice = `If you trust it, pass --allow-ref ${url.origin}`;
    throw new VdmountError('EPERM', `refused a redirect to another server. ${advice}`);
  });
  const object = await openRanges(route, context.signal, context.options, alive);
  if (!pioneers(context).has(start.origin)) pioneers(context).set(start.origin, pioneer);
  return object;
}

/** The whole of a small file that the user named. Its server need not know ranges. */
export async function download(
  { url }: HttpLocation,
  context: SourceContext,
  limit: number,
): Promise<Buffer> {
  const route = await routeTo(context, url, () => {});
  const body = wholeBody(limit);
  const reply = await route.send({
    headers: {},
    signal: context.signal,
    receive(head) {
      if (head.status !== STATUS.ok) return undefined;
      checkUnencoded(head);
      return body.start();
    },
  });
  if (reply.status !== STATUS.ok) throw route.refusal(reply);
  return body.bytes();
}
