// One request at a time over the session's kept-alive connections. Knows nothing of ranges or redirects.
import type { Dispatcher } from 'undici';
import { KiB } from '../../base/units.js';
import type { SourceContext } from '../source.js';
import { networkError, networkOf } from './connect.js';
import { withoutOwnCoding } from './encoding.js';
import { headOf, type Head, type Headers } from './head.js';

export interface Reply extends Head {
  /** The start of a body that no sink took. */
  text: string;
  /** Its Set-Cookie fields, which cannot be joined like others. */
  cookies: string[];
}

/**
 * Looks at a reply's head, and returns what takes its body, if anything does. Either may throw.
 * A chunk is valid only during the call. If that returns a promise, the transfer pauses until it settles.
 */
type Receiver = (head: Head) => ((chunk: Buffer) => void | Promise<void>) | undefined;

/** Of a body that nobody wants. A longer one costs its connection. */
const MOST_DRAINED = 16 * KiB;

export interface Request {
  /** GET by default. */
  method?: string;
  body?: string | Uint8Array | AsyncIterable<Uint8Array>;
  headers: Headers;
  signal: AbortSignal;
  receive: Receiver;
}

/** Once the promise has settled, the receiver is not called again. For `caFile`, see `networkOf`. */
export async function get(
  context: SourceContext,
  url: URL,
  request: Request,
  caFile?: string,
): Promise<Reply> {
  const { method = 'GET', body, signal, receive } = request;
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

    const headers = {
      'user-agent': 'vdmount',
      accept: '*/*',
      ...request.headers,
      'accept-encoding': 'identity',
    };
    guarded(() =>
      networkOf(context, caFile).send(
        url,
        // undici takes any iterable, though its types do not say so.
        { method, headers, body: body as Dispatcher.DispatchOptions['body'] },
        {
          onRequestStart(started) {
            controller = started;
            if (settled) hangUp();
          },
          onResponseStart: (_, status, fields) =>
            guarded(() => {
              if (status < 200) return;
              const head = withoutOwnCoding(headOf(status, fields), url);
              reply = { ...head, text: '', cookies: [fields['set-cookie'] ?? []].flat() };
              sink = receive(reply);
            }),
          onResponseData: (_, chunk) =>
            guarded(() => {
              if (sink) return pauseFor(sink(chunk));
              reply.text += chunk.toString('latin1', 0, MOST_DRAINED);
              if (reply.text.length >= MOST_DRAINED) hangUp();
            }),
          onResponseEnd: () => settle(),
          onResponseError: (_, error) => settle(reply && !sink ? undefined : networkError(error)),
        },
      ),
    );
  });
}
