// One GET at a time over the session's kept-alive connections. Knows nothing of ranges or redirects.
import { STATUS_CODES } from 'node:http';
import { createRequire } from 'node:module';
import type { Socket } from 'node:net';
import type { Agent, buildConnector, Dispatcher, EnvHttpProxyAgent } from 'undici';
import { explain, VdmountError, type ErrorCode } from '../../disk/error.js';
import { printable } from '../../disk/text.js';
import { KiB } from '../../disk/units.js';
import { TransientError } from '../remote/object.js';
import { perSession } from '../remote/shared.js';
import { readSmallFile } from '../remote/small-file.js';
import type { SourceContext } from '../source.js';
import { doneWith, onread } from './inbox.js';

export type Headers = Record<string, string>;

export interface Head {
  status: number;
  /** Names are in lower case, and repeated fields are joined. */
  headers: Partial<Headers>;
}

export interface Reply extends Head {
  /** The start of a body that no sink took. */
  text: string;
}

/**
 * Looks at a reply's head, and returns what takes its body, if anything does. Either may throw.
 * A chunk is valid only during the call.
 */
export type Receiver = (head: Head) => ((chunk: Buffer) => void) | undefined;

const KEEP_ALIVE_MS = 30_000;
const CONNECT_TIMEOUT_MS = 8000;
/** Of a body that nobody wants. A longer one costs its connection. */
const MOST_DRAINED = 16 * KiB;
const PROXY_VARIABLES = ['http_proxy', 'HTTP_PROXY', 'https_proxy', 'HTTPS_PROXY'];

/** undici's index also loads fetch, WebSocket, caches and mocks, which triples the time to start. */
function loadUndici<T>(name: string): T {
  return createRequire(import.meta.url)(`undici/lib/${name}.js`) as T;
}

async function readAuthorities(path: string): Promise<string> {
  const text = await readSmallFile(path);
  if (/-----BEGIN (TRUSTED )?CERTIFICATE-----/.test(text)) return text;
  throw new VdmountError('EINVAL', 'it holds no PEM certificate', { image: printable(path) });
}

function proxyFrom(variable: string): string {
  const value = process.env[variable] ?? process.env[variable.toUpperCase()] ?? '';
  const url = value && !value.includes('://') ? `http://${value}` : value;
  if (!url || (URL.canParse(url) && /^(https?|socks5?):/i.test(url))) return url;
  throw new VdmountError('EINVAL', `the variable ${variable} holds no http, https or socks5 URL`);
}

/** Gives up connecting when `signal` is aborted. A socket's own `signal` option would keep it alive for as long. */
function connector(options: buildConnector.BuildOptions, signal: AbortSignal): buildConnector.connector {
  const connect = loadUndici<typeof buildConnector>('core/connect')(options);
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
  const { caFile, insecure } = context.options;
  const connect = {
    ca: caFile === undefined ? undefined : await readAuthorities(caFile),
    rejectUnauthorized: !insecure,
    timeout: CONNECT_TIMEOUT_MS,
  };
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
    : new (loadUndici<typeof Agent>('dispatcher/agent'))({
        ...settings,
        connect: connector({ ...connect, onread }, context.signal),
      });
  context.defer(() => dispatcher.destroy());
  return dispatcher;
});

/** Tunnels need methods that only undici's index installs. */
function loadProxyAgent(): typeof EnvHttpProxyAgent {
  return (createRequire(import.meta.url)('undici') as typeof import('undici')).EnvHttpProxyAgent;
}

const UNREACHABLE: Record<string, [ErrorCode, string]> = {
  ECONNREFUSED: ['ECONNREFUSED', 'connection refused'],
  EHOSTUNREACH: ['EHOSTUNREACH', 'no route to it'],
  ENETUNREACH: ['ENETUNREACH', 'the network is down'],
  EADDRNOTAVAIL: ['ENETUNREACH', 'this machine has no address to reach it from'],
  ENOTFOUND: ['EHOSTUNREACH', 'its name is not known'],
  EAI_AGAIN: ['EHOSTUNREACH', 'its name could not be looked up'],
  UND_ERR_CONNECT_TIMEOUT: ['EHOSTUNREACH', 'connecting timed out'],
};

function networkError(error: Error): VdmountError {
  if (error instanceof VdmountError) return error;
  const { code = '', reason } = error as { code?: string; reason?: string };
  const place = { cause: error };
  const unreachable = UNREACHABLE[code];
  if (unreachable)
    return new TransientError(unreachable[0], `cannot reach the server: ${unreachable[1]}`, place);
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

function retryAfterMs({ 'retry-after': value = '', date = '' }: Head['headers']): number | undefined {
  // A date is read against the server's own clock.
  const wait = /^\d+$/.test(value)
    ? Number(value) * 1000
    : Date.parse(value) - (Date.parse(date) || Date.now());
  return wait > 0 ? wait : undefined;
}

const STATUS_ERRNO: Record<number, ErrorCode> = {
  401: 'EACCES',
  403: 'EACCES',
  404: 'ENOENT',
  407: 'EACCES',
  410: 'ENOENT',
};

/** The server's own words are left out, since they may repeat a signed URL. */
export function statusError({ status, headers }: Head, who = 'the server', detail = ''): VdmountError {
  const reason = `${who} answered ${status} ${STATUS_CODES[status] ?? ''}`.trim() + detail;
  return status === 408 || status === 429 || status >= 500
    ? new TransientError('EIO', reason, {}, retryAfterMs(headers))
    : new VdmountError(STATUS_ERRNO[status] ?? 'EIO', reason);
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
            reply = { status, headers: {}, text: '' };
            for (const [name, value] of Object.entries(fields)) {
              reply.headers[name] = (Array.isArray(value) ? [...new Set(value)].join(', ') : value)?.trim();
            }
            sink = receive(reply);
          }),
        onResponseData: (_, chunk) =>
          guarded(() => {
            doneWith(chunk);
            if (sink) return sink(chunk);
            reply.text += chunk.toString('latin1', 0, MOST_DRAINED);
            if (reply.text.length >= MOST_DRAINED) hangUp();
          }),
        onResponseEnd: () => settle(),
        onResponseError: (_, error) => settle(reply && !sink ? undefined : networkError(error)),
      },
    );
  });
}
