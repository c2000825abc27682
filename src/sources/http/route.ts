// From a URL to the server that holds its bytes. Redirects are followed once, and again when their
// target stops working.
import { hasCode, VdmountError } from '../../base/error.js';
import { exactUrl } from '../exact-url.js';
import { unsigned } from '../remote/identity.js';
import { ChangedError, otherCopy } from '../remote/object.js';
import { unlessAborted } from '../remote/shared.js';
import type { Reply, Request } from './client.js';
import { isRedirect } from './head.js';

const MAX_REDIRECTS = 10;
/** How often the first server is asked for a mirror that works, when a file is opened. */
const MIRROR_TRIES = 4;
/** How servers say that a signed URL has run out. */
const EXPIRED = [400, 401, 403, 404, 410];

/** How plain HTTP and S3 each get a request to an object. */
export interface Route {
  send(request: Request): Promise<Reply>;
  /** The error for a reply that carries no data. */
  refusal(reply: Reply): VdmountError;
  /** Where the last redirect led. */
  target?(): string | undefined;
}

/** Throws if a redirect may not lead there. */
export type Admit = (url: URL) => void;

function nextHop(from: URL, location: string): URL {
  // Header fields arrive as Latin-1, and servers put raw UTF-8 in this one.
  const escaped = location.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
  const to = URL.canParse(escaped, from.href) ? exactUrl(escaped, from) : undefined;
  if (!to || !['http:', 'https:'].includes(to.protocol)) {
    throw new VdmountError('EPERM', 'refused a redirect to something other than an http or https URL');
  }
  if (from.protocol === 'https:' && to.protocol === 'http:') {
    throw new VdmountError('EPERM', `refused a redirect from https to ${to.origin}, which is not encrypted`);
  }
  return to;
}

export function redirecting(
  get: (url: URL, request: Request) => Promise<Reply>,
  start: URL,
  admit: Admit,
): Omit<Route, 'refusal'> {
  let target = start;
  /** Where the first redirect led: the copy whose validators we hold. */
  let home: URL | undefined;
  let strayed = false;
  /** Set while one request finds a new target, which the others then share. */
  let resolving: Promise<unknown> | undefined;

  /** After a mismatch on another mirror, only `home` can go on. */
  async function ask(url: URL, request: Request): Promise<Reply> {
    if (!home || unsigned(url.href) === unsigned(home.href)) return get(url, request);
    return get(url, request).catch((error: unknown) => {
      if (!(error instanceof ChangedError)) throw error;
      strayed = true;
      throw otherCopy();
    });
  }

  async function follow(url: URL, request: Request, onRedirect = (): void => {}): Promise<Reply> {
    for (let hops = 0; hops <= MAX_REDIRECTS; hops++) {
      const reply = await ask(url, request);
      if (!isRedirect(reply)) {
        if (hops > 0 && reply.status < 300) [target, home] = [url, home ?? url];
        return reply;
      }
      onRedirect();
      url = nextHop(url, reply.headers.location!);
      admit(url);
    }
    throw new VdmountError('ELOOP', `the server redirects more than ${MAX_REDIRECTS} times`);
  }

  /** Until one target has worked, any fault of a target is a reason to ask for another. */
  async function findMirror(request: Request): Promise<Reply> {
    for (let tries = 1; tries < MIRROR_TRIES; tries++) {
      let redirected = false;
      try {
        const reply = await follow(start, request, () => (redirected = true));
        if (!redirected || !(EXPIRED.includes(reply.status) || reply.status >= 500)) return reply;
        if (reply.headers['retry-after']) return reply;
      } catch (error) {
        if (!redirected || request.signal.aborted || hasCode(error, 'ELOOP')) throw error;
      }
    }
    return follow(start, request);
  }

  async function resolveAgain(request: Request): Promise<Reply> {
    if (resolving) await unlessAborted(resolving, request.signal);
    if (target !== start) {
      const reply = await follow(target, request);
      if (!EXPIRED.includes(reply.status)) return reply;
    }
    const reply = follow(start, request);
    resolving = reply.catch(() => {}).then(() => (resolving = undefined));
    return reply;
  }

  async function send(request: Request): Promise<Reply> {
    if (resolving) return resolveAgain(request);
    if (strayed) [target, strayed] = [home!, false];
    const tried = target;
    if (tried === start) return home ? follow(start, request) : findMirror(request);
    const forget = (): void => void (target === tried && (target = start));
    const reply = await follow(tried, request).catch((error: unknown) => {
      // The next attempt asks the first server, which may know of a mirror that works.
      forget();
      throw error;
    });
    if (reply.status >= 500) forget();
    if (!EXPIRED.includes(reply.status)) return reply;
    forget();
    return resolveAgain(request);
  }

  return { send, target: () => (target === start ? undefined : target.href) };
}
