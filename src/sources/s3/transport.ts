// Sends the SDK's requests over our connections, so that proxies and authorities count as they do for reading.
import { Readable } from 'node:stream';
import { MiB } from '../../base/units.js';
import { fromBytes } from '../../disk/compose.js';
import { wholeBody } from '../http/body.js';
import { get, type Reply } from '../http/client.js';
import type { Headers } from '../http/head.js';
import { bodyOf } from '../http/upload.js';
import type { Alive } from '../remote/object.js';
import { watched } from '../remote/retry.js';
import type { SourceContext } from '../source.js';

interface SdkRequest {
  method: string;
  protocol: string;
  hostname: string;
  port?: number;
  path: string;
  query?: Record<string, string>;
  headers: Headers;
  body?: string | Uint8Array;
}

export type Handle = (request: SdkRequest, options?: { abortSignal?: AbortSignal }) => Promise<object>;

export function sdkTransport(context: SourceContext, silenceMs: number, caFile?: string): Handle {
  return async (request, { abortSignal = context.signal } = {}) => {
    const { protocol, hostname, port, path, query, method, headers, body } = request;
    const url = new URL(`${protocol}//${hostname}:${port ?? ''}${path}`);
    url.search = new URLSearchParams(query).toString();
    const answer = wholeBody(MiB);
    function attempt(signal: AbortSignal, alive: Alive): Promise<Reply> {
      const sent = Buffer.isBuffer(body) ? bodyOf(fromBytes(body), alive) : body;
      return get(context, url, { method, headers, body: sent, signal, receive: answer.start }, caFile);
    }
    const reply = await watched({ signal: abortSignal, attempt }, silenceMs);
    return {
      response: { statusCode: reply.status, headers: reply.headers, body: Readable.from([answer.bytes()]) },
    };
  };
}
