// One GET at a time over the session's kept-alive connections. Knows nothing of ranges or redirects.
import type { Socket } from 'node:net';
import type { Agent, buildConnector, Dispatcher, EnvHttpProxyAgent } from 'undici';
import { explain, VdmountError } from '../../disk/error.js';
import { printable } from '../../disk/text.js';
import { KiB } from '../../disk/units.js';
import { trustOf, unreachable } from '../remote/network.js';
import { TransientError } from '../remote/object.js';
import { perSession } from '../remote/shared.js';
import type { SourceContext } from '../source.js';
import { headOf, statusError, type Head, type Headers } from './head.js';
import { doneWith, onread } from './inbox.js';
import { loadUndici } from './undici.js';

export interface Reply extends Head {
  /** The start of a body that no sink took. */
  text: string;
}

/**
 * Looks at a reply's head, and returns what takes its body, if anything does. Either may throw.
 * A chunk is valid only during the call. If that returns a promise, the transfer pauses until it settles.
 */
type Receiver = (head: Head) => ((chunk: Buffer) => void | Promise<void>) | undefined;

const KEEP_ALIVE_MS = 30_000;
const CONNECT_TIMEOUT_MS = 8000;
/** Of a body that nobody wants. A longer one costs its connection. */
const MOST_DRAINED = 16 * KiB;
const PROXY_VARIABLES = ['http_proxy', 'HTTP_PROXY', 'https_proxy', 'HTTPS_PROXY'];

function proxyFrom(variable: string): string {
  const value = process.env[variable] ?? process.env[variable.toUpperCase()] ?? '';
  const url = value && !value.includes('://') ? `http://${value}` : value;
  if (!url || (URL.canParse(url) && /^(https?|socks5?):/i.test(url))) return url;
  throw new VdmountError('EINVAL', `the variable ${variable} holds no http, https or socks5 URL`);
}

/** Gives up connecting when `signal` is aborted. A socket's own `signal` option would keep it alive for as long. */
function connector(options: buildConnector.BuildOptions, signal: AbortSignal): buildConnector.connector {
  const connect = loadUndici<typeof buildConnector>('lib/core/connect')(options);
  return (target, callback) => {
    const stop = (): void => void socket.destroy(signal.reason);
    signal.addEventListener('abort', stop);
    const socket = connect(target, (...result) => {
      signal.removeEventListener('abort', stop);
      callback(...result);
    }) as unknown as Socket;
  };
}

const dispatcherOf = perSession(async (context): Promise<Dispatcher> => {
  const connect = { ...(await trustOf(context.options)), timeout: CONNECT_TIMEOUT_MS };
  // The layer above tells a stall, for every protocol alike.
  const settings = { connect, keepAliveTimeout: KEEP_ALIVE_MS, headersTimeout: 0, bodyTimeout: 0 };
  const dispatcher = PROXY_VARIABLES.some((name) => process.env[name])
    ? new (loadProxyAgent())({
        ...settings,
        httpProxy: proxyFrom('http_proxy'),
        httpsProxy: proxyFrom('https_proxy'),
        requestTls: connect,
        proxyTls: connect,
        // Most proxies let CONNECT reach port 443 only, so plain HTTP is sent as plain requests.
        proxyTunnel: false,
      })
    : new (loadUndici<typeof Agent>('lib/dispatcher/agent'))({
        ...settings,
        connect: connector({ ...connect, onread }, context.signal),
      });
  context.defer(() => dispatcher.destroy());
  return dispatcher;
});

/** Tunnels need methods that only undici's index installs. */
function loadProxyAgent(): typeof EnvHttpProxyAgent {
  return loadUndici<typeof import('undici')>('index').EnvHttpProxyAgent;
}

function networkError(error: Error): VdmountError {
  if (error instanceof VdmountError) return error;
  const { code = '', reason } = error as { code?: string; reason?: string };
  const place = { cause: error };
  const known = unreachable(error, 'the server');
  if (known) return known;
  if (/CERT|SIGNATURE|ISSUER|INVALID_(CA|PURPOSE)|UND_ERR_PRX_TLS/.test(code)) {
    const why = `the server's certificate is not trusted: ${printable(error.message)}`;
    return new VdmountError('EACCES', `${why}. For a private authority, pass --ca-file`, place);
  }
  if (/^ERR_SSL_.*(VERSION|PROTOCOL|HANDSHAKE)/.test(code)) {
    return new VdmountError('EPROTO', `TLS failed: ${reason ?? code}`, place);
  }
  const proxyStatus = /^Proxy (?:response|Authentication Required) \((\d+)\)/.exec(error.message)?.[1];
  if (proxyStatus) return statusError({ status: Number(proxyStatus), headers: {} }, 'the proxy');
  return new TransientError('EIO', `the connection failed: ${printable(explain(error).reason)}`, place);
}

export interface Request {
  headers: Headers;
  signal: AbortSignal;
  receive: Receiver;
}

/** Once the promise has settled, the receiver is not called again. */
export async function get(context: SourceContext, url: URL, request: Request): Promise<Reply> {
  const { signal, receive } = request;
  const dispatcher = await dispatcherOf(context);
  signal.throwIfAborted();
  return new Promise((resolve, reject) => {
    let controller: Dispatcher.DispatchController | undefined;
    let sink: ReturnType<Receiver>;
    let reply: Reply;
    let settled = false;

    function settle(error?: Error): void {
      settled = true;
      signal.removeEventListener('abort', onAbort);
      if (error) reject(error);
      else resolve(reply);
    }
    function hangUp(error?: Error): void {
      settle(error);
      controller?.abort(new Error('the reply is not wanted'));
    }
    function guarded(step: () => void): void {
      try {
        if (!settled) step();
      } catch (error) {
        hangUp(error as Error);
      }
    }
    function pauseFor(work: void | Promise<void>): void {
      if (!work) return;
      controller!.pause();
      work.then(() => controller!.resume(), hangUp);
    }
    const onAbort = (): void => hangUp(signal.reason);
    signal.addEventListener('abort', onAbort);

    const headers = { 'user-agent': 'vdmount', ...request.headers, 'accept-encoding': 'identity' };
    dispatcher.dispatch(
      { method: 'GET', origin: url.origin, path: url.pathname + url.search, headers },
      {
        onRequestStart(started) {
          controller = started;
          if (settled) hangUp();
        },
        onResponseStart: (_, status, fields) =>
          guarded(() => {
            if (status < 200) return;
            reply = { ...headOf(status, fields), text: '' };
            sink = receive(reply);
          }),
        onResponseData: (_, chunk) =>
          guarded(() => {
            doneWith(chunk);
            if (sink) return pauseFor(sink(chunk));
            reply.text += chunk.toString('latin1', 0, MOST_DRAINED);
            if (reply.text.length >= MOST_DRAINED) hangUp();
          }),
        onResponseEnd: () => settle(),
        onResponseError: (_, error) => settle(reply && !sink ? undefined : networkError(error)),
      },
    );
  });
}
