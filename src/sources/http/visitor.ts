// What the requests for one URL say of who is asking: credentials, a login from .netrc, and cookies.
import { unescape } from 'node:querystring';
import { isDeepStrictEqual } from 'node:util';
import type { CookieJar } from 'tough-cookie';
import type { VdmountError } from '../../base/error.js';
import { privacyOf } from '../privacy.js';
import { hostOf } from '../remote/network.js';
import type { SourceContext } from '../source.js';
import { get, type Reply, type Request } from './client.js';
import { basic, userOf, type Credentials } from './credentials.js';
import { foreignScheme, isRedirect, STATUS, statusError, type Headers } from './head.js';
import { loginFor, readNetrc } from './netrc.js';

/** Some servers hide a private file behind 403 or 404. */
const MAY_WANT_LOGIN = [STATUS.unauthorized, STATUS.forbidden, STATUS.notFound];
const MOST_COOKIES = 150;

export class Visitor {
  #jar?: CookieJar;
  #cookies = 0;
  /** The logins from .netrc that have worked, by origin. */
  readonly #logins = new Map<string, Headers>();
  /** For each reply, where it came from, and whether credentials were sent there. */
  readonly #asked = new WeakMap<Reply, { origin: string; loggedIn: boolean }>();

  constructor(
    private readonly context: SourceContext,
    private readonly credentials: Credentials,
    private readonly start: URL,
  ) {}

  async get(url: URL, request: Request): Promise<Reply> {
    const headers = this.#headersFor(url);
    const reply = await this.#send(url, request, headers);
    if (!MAY_WANT_LOGIN.includes(reply.status)) return reply;
    await this.credentials.reread();
    // A login from .netrc is sent only after a refusal: a stale one would spoil a public or presigned URL.
    const login = await this.#loginAfter(reply, url);
    const others = this.#headersFor(url, login);
    if (isDeepStrictEqual(others, headers)) return reply;
    const second = await this.#send(url, request, others);
    const worked = second.status < STATUS.badRequest;
    if (worked && login) this.#logins.set(url.origin, login);
    return worked || !login || reply.status === STATUS.unauthorized ? second : reply;
  }

  /** The error for a reply that carries no data. */
  refusal(reply: Reply): VdmountError {
    const { origin, loggedIn } = this.#asked.get(reply)!;
    if (reply.status === STATUS.proxyLogin) return statusError(reply, 'the proxy');
    if (reply.status !== STATUS.unauthorized)
      return statusError(reply, origin === this.start.origin ? 'the server' : origin);
    const scheme = foreignScheme(reply);
    if (scheme) {
      const why = `; it asks for ${scheme} authentication, and vdmount has only Basic and Bearer`;
      return statusError(reply, origin, why);
    }
    if (loggedIn) return statusError(reply, origin, '; it does not accept the credentials');
    // --auth-origin replaces the default, so a first server that has credentials must be named too.
    const origins = this.#headersFor(this.start).authorization ? [this.start.origin, origin] : [origin];
    const flags = origins.map((each) => `--auth-origin ${each}`).join(' ');
    return statusError(reply, origin, `; to send it credentials, pass --auth-file FILE ${flags}`);
  }

  /** The URL whose user, if it has one, counts for `url`. */
  #namingUser(url: URL): URL {
    return url.username || url.password || url.origin !== this.start.origin ? url : this.start;
  }

  #givenFor({ origin }: URL): Headers {
    return { ...this.credentials.headersFor(origin), ...this.credentials.authFor(origin) };
  }

  /** A user with no password may be a token, and counts only if nothing else does. */
  #headersFor(url: URL, login = this.#logins.get(url.origin)): Headers {
    const named = this.#namingUser(url);
    return { ...userOf(named), ...login, ...this.#givenFor(url), ...(named.password && userOf(named)) };
  }

  async #loginAfter({ status }: Reply, url: URL): Promise<Headers | undefined> {
    const { username, password } = this.#namingUser(url);
    if (password || this.#givenFor(url).authorization || !this.credentials.mayGoTo(url.origin))
      return undefined;
    const challenged = status === STATUS.unauthorized;
    // Where no login was asked for, a file that cannot be read must not hide the server's answer.
    const logins = await readNetrc().catch((error: unknown) => {
      if (challenged) throw error;
    });
    const find = (host: string): string | undefined =>
      logins ? loginFor(logins, host, unescape(username)) : undefined;
    const login = find(hostOf(url)) ?? (challenged ? find('') : undefined);
    return login === undefined ? undefined : { authorization: basic(login) };
  }

  async #send(url: URL, request: Request, own: Headers): Promise<Reply> {
    const cookie = [own.cookie, this.#jar?.getCookieStringSync(url.href)].filter(Boolean).join('; ');
    const headers = { ...own, ...(cookie && { cookie }), ...request.headers };
    const reply = await get(this.context, url, { ...request, headers });
    if (Object.keys(own).length > 0 && reply.status < STATUS.badRequest)
      privacyOf(this.context).ownerOnly = true;
    this.#asked.set(reply, { origin: url.origin, loggedIn: 'authorization' in own });
    if (isRedirect(reply) && reply.cookies.length > 0) await this.#keep(reply.cookies, url);
    return reply;
  }

  async #keep(cookies: string[], url: URL): Promise<void> {
    const { CookieJar } = await import('tough-cookie');
    // A server that keeps setting new ones starts afresh, so that they cannot fill memory.
    if (this.#cookies > MOST_COOKIES) this.#jar = undefined;
    const jar = (this.#jar ??= new CookieJar(undefined, { looseMode: true }));
    for (const cookie of cookies.slice(0, MOST_COOKIES))
      jar.setCookieSync(cookie, url.href, { ignoreError: true });
    this.#cookies = jar.serializeSync()!.cookies.length;
  }
}
