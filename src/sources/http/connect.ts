// The session's kept-alive connections: to a server itself, or through a proxy.
import { once } from 'node:events';
import { connect as connectTcp, isIP, type Socket } from 'node:net';
import { connect as connectTls, type ConnectionOptions, type TLSSocket } from 'node:tls';
import { Agent, type Dispatcher } from 'undici';
import { explain, hasCode, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { dial, hostOf, TCP_SETTINGS, unreachable, whileConnecting } from '../remote/network.js';
import { TransientError } from '../remote/object.js';
import { watched } from '../remote/retry.js';
import { perSession } from '../remote/shared.js';
import { trustOf, type Trust } from '../remote/trust.js';
import type { SourceContext } from '../source.js';
import { userOf } from './credentials.js';
import { statusError, type Headers } from './head.js';
import { onread } from './inbox.js';
import { proxyFor } from './proxy.js';
import { MAX_HEAD, tidyingHeads } from './tidy-head.js';

const KEEP_ALIVE_MS = 30_000;
const CONNECT_TIMEOUT_MS = 8000;
const DEFAULT_PORTS: Record<string, number> = { 'http:': 80, 'https:': 443 };

const portOf = ({ port, protocol }: URL): number => Number(port) || DEFAULT_PORTS[protocol]!;

export function networkError(error: Error, who = 'the server'): VdmountError {
  if (error instanceof VdmountError) return error;
  const { code = '', reason } = error as { code?: string; reason?: string };
  const place = { cause: error };
  const known = unreachable(error, who);
  if (known) return known;
  if (/CERT|SIGNATURE|ISSUER|INVALID_(CA|PURPOSE)/.test(code)) {
    // Newer Nodes add advice about a flag of their own, which our users cannot pass.
    const cause = error.message.replace(/; if the root CA .*/, '');
    const why = `${who}'s certificate is not trusted: ${printable(cause)}`;
    return new VdmountError('EACCES', `${why}. For a private authority, pass --ca-file`, place);
  }
  if (/^ERR_SSL_.*(VERSION|PROTOCOL|HANDSHAKE)/.test(code)) {
    return new VdmountError('EPROTO', `TLS failed: ${reason ?? code}`, place);
  }
  return new TransientError('EIO', `the connection failed: ${printable(explain(error).reason)}`, place);
}

function proxyHeaders(proxy: URL): Headers {
  const { authorization } = userOf(proxy);
  return authorization ? { 'proxy-authorization': authorization } : {};
}

type Message = Pick<Dispatcher.DispatchOptions, 'method' | 'body'> & { headers: Headers };

/** `name` is the one that the certificate must bear. */
type Connect = (url: URL, name: string, signal: AbortSignal) => Promise<Socket>;

/** Connections that trust one set of authorities. */
class Network {
  readonly #direct = this.#agent((url, name, signal) => this.#open(url, name, signal, { onread }));
  readonly #toProxy = this.#agent((url, _, signal) => this.#openProxy(url, signal));
  readonly #tunnelled = this.#agent((url, name, signal) => this.#tunnel(url, name, signal));
  /** To resume TLS with, by name and port. */
  readonly #tickets = new Map<string, Buffer>();
  #trust?: Promise<Trust>;

  constructor(
    private readonly context: SourceContext,
    private readonly caFile?: string,
  ) {}

  send(url: URL, message: Message, handler: Dispatcher.DispatchHandler): void {
    const proxy = proxyFor(url);
    const request = { ...message, origin: url.origin, path: url.pathname + url.search };
    // Most proxies let CONNECT reach port 443 only, so plain HTTP is sent as plain requests.
    if (proxy?.protocol.startsWith('http') && url.protocol === 'http:') {
      const forwarded = { host: url.host, ...message.headers, ...proxyHeaders(proxy) };
      const path = url.origin + request.path;
      this.#toProxy.dispatch({ ...request, origin: proxy.origin, path, headers: forwarded }, handler);
    } else {
      (proxy ? this.#tunnelled : this.#direct).dispatch(request, handler);
    }
  }

  async close(): Promise<void> {
    await Promise.all([this.#direct, this.#tunnelled, this.#toProxy].map((agent) => agent.destroy()));
  }

  #agent(connect: Connect): Agent {
    return new Agent({
      keepAliveTimeout: KEEP_ALIVE_MS,
      maxHeaderSize: MAX_HEAD,
      // The layer above tells a stall, for every protocol alike.
      headersTimeout: 0,
      bodyTimeout: 0,
      connect: ({ protocol, host, servername }, done) => {
        const url = new URL(`${protocol}//${host}`);
        const attempt = (signal: AbortSignal): Promise<Socket> =>
          connect(url, servername || hostOf(url), signal);
        watched({ signal: this.context.signal, attempt }, CONNECT_TIMEOUT_MS).then(
          (socket) => done(null, tidyingHeads(socket)),
          (error: Error) => done(connectError(error), null),
        );
      },
    });
  }

  async #tlsSettings(name: string, port: number): Promise<ConnectionOptions> {
    return {
      ...(await (this.#trust ??= trustOf(this.context.options, this.caFile))),
      servername: isIP(name) ? undefined : name,
      ALPNProtocols: ['http/1.1'],
      session: this.#tickets.get(`${name} ${port}`),
    };
  }

  async #secured(socket: TLSSocket, name: string, port: number, signal: AbortSignal): Promise<Socket> {
    socket.on('session', (ticket: Buffer) => this.#tickets.set(`${name} ${port}`, ticket));
    await whileConnecting(socket, once(socket, 'secureConnect'), signal);
    return socket.setNoDelay();
  }

  async #open(url: URL, name: string, signal: AbortSignal, more = {}): Promise<Socket> {
    const settings = { ...TCP_SETTINGS, ...more, port: portOf(url) };
    if (url.protocol !== 'https:')
      return dial(hostOf(url), (host) => connectTcp({ ...settings, host }), signal);
    const tls = await this.#tlsSettings(name, settings.port);
    const socket = await dial(hostOf(url), (host) => connectTls({ ...settings, ...tls, host }), signal);
    return this.#secured(socket, name, settings.port, signal);
  }

  #openProxy(proxy: URL, signal: AbortSignal): Promise<Socket> {
    return this.#open(proxy, hostOf(proxy), signal).catch((error: Error) => {
      throw networkError(error, 'the proxy');
    });
  }

  async #tunnel(url: URL, name: string, signal: AbortSignal): Promise<Socket> {
    const proxy = proxyFor(url)!;
    const [host, port] = [hostOf(url), portOf(url)];
    const socket = await (proxy.protocol.startsWith('socks')
      ? (await import('./socks.js')).throughSocks(proxy, { host, port }, signal, () =>
          this.#openProxy(proxy, signal),
        )
      : this.#askForTunnel(proxy, `${url.hostname}:${port}`, signal));
    if (url.protocol !== 'https:') return socket;
    const tls = await this.#tlsSettings(name, port);
    return this.#secured(connectTls({ ...tls, host, socket }), name, port, signal);
  }

  async #askForTunnel(proxy: URL, authority: string, signal: AbortSignal): Promise<Socket> {
    const headers = { host: authority, ...proxyHeaders(proxy) };
    const reply = await this.#toProxy.connect({ origin: proxy.origin, path: authority, headers, signal });
    const socket = (reply.socket as Socket).on('error', () => {});
    if (reply.statusCode < 300) return socket;
    socket.destroy();
    throw statusError({ status: reply.statusCode, headers: {} }, 'the proxy');
  }
}

/** undici connects again without end after some errors of its own, so it is given only ours. */
function connectError(error: Error): VdmountError {
  return hasCode(error, 'ETIMEDOUT')
    ? new TransientError('EHOSTUNREACH', 'cannot reach the server: connecting timed out')
    : networkError(error);
}

const networks = perSession((context) => {
  const made = new Map<string | undefined, Network>();
  context.defer(async () => void (await Promise.all([...made.values()].map((network) => network.close()))));
  return made;
});

/** `caFile` names authorities to trust beside the usual ones. */
export function networkOf(context: SourceContext, caFile?: string): Network {
  const made = networks(context);
  if (!made.has(caFile)) made.set(caFile, new Network(context, caFile));
  return made.get(caFile)!;
}
