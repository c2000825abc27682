import { once } from 'node:events';
import { createServer } from 'node:http';
import { onTestFinished } from 'vitest';

/** Ways to answer a request. Each gets the exchange that `faultyHttp` describes. */
export const faults = {
  reset: ({ response }) => response.socket.resetAndDestroy(),
  stall: () => {},
  status:
    (status, headers = {}, body = '') =>
    ({ response }) =>
      response.writeHead(status, headers).end(body),
  /** Sends half the body, then hangs up. */
  half: ({ response, headers, body }) =>
    response.writeHead(206, headers).write(body.subarray(0, body.length >> 1), () => response.destroy()),
  /** Sends half the body, then nothing. */
  halfStall: ({ response, headers, body }) =>
    response.writeHead(206, headers).write(body.subarray(0, body.length >> 1)),
  /** A correct 206 for less than was asked. */
  short: ({ serve, start, end }) => serve({ end: start + Math.ceil((end - start) / 2) }),
  ignoreRange: ({ response, validators, bytes }) =>
    response.writeHead(200, { ...validators, 'content-length': bytes.length }).end(bytes),
  /** A normal reply with some headers replaced, or removed by `undefined`. */
  headers:
    (headers) =>
    ({ serve }) =>
      serve({ headers }),
  delay:
    (ms) =>
    ({ serve }) =>
      setTimeout(serve, ms),
};

const defined = (headers) =>
  Object.fromEntries(Object.entries(headers).filter(([, value]) => value !== undefined));

/**
 * A loopback server of `bytes` under every name, which ignores preconditions. Change its `bytes`,
 * `validators` and `answer` at any time. `answer` gets each exchange, and calls `serve` to be correct.
 * For several files, `bytes` is a function of the path, which returns nothing for one that is missing.
 */
export async function faultyHttp(bytes) {
  const listener = createServer((request, response) => {
    const { validators } = server;
    const bytes = typeof server.bytes === 'function' ? server.bytes(request.url) : server.bytes;
    if (!bytes) return response.writeHead(404).end();
    const [, first = 0, last = Infinity] = /^bytes=(\d+)-(\d+)$/.exec(request.headers.range ?? '') ?? [];
    const [start, end] = [Number(first), Math.min(bytes.length, Number(last) + 1)];
    const headersTo = (end) => ({
      ...validators,
      'content-range': `bytes ${start}-${end - 1}/${bytes.length}`,
      'content-length': end - start,
    });
    const serve = ({ end: until = end, headers = {} } = {}) =>
      start < bytes.length
        ? response
            .writeHead(206, defined({ ...headersTo(until), ...headers }))
            .end(bytes.subarray(start, until))
        : response.writeHead(416, { 'content-range': `bytes */${bytes.length}` }).end();
    server.requests.push({ method: request.method, url: request.url, headers: request.headers, start, end });
    const body = bytes.subarray(start, end);
    server.answer({ request, response, bytes, validators, start, end, body, headers: headersTo(end), serve });
  });
  const listen = (port) => once(listener.listen(port, '127.0.0.1'), 'listening');
  await listen(0);
  const { port } = listener.address();
  const server = {
    bytes,
    validators: { etag: '"one"' },
    requests: [],
    origin: `http://127.0.0.1:${port}`,
    url: (name = 'disk.raw') => `${server.origin}/${name}`,
    answer: ({ serve }) => serve(),
    heal: () => void (server.answer = ({ serve }) => serve()),
    /** Answers the next requests in these ways, and the rest correctly. */
    next: (...ways) =>
      void (server.answer = (exchange) => (ways.shift() ?? (({ serve }) => serve()))(exchange)),
    /** How many bytes have been asked for, less the two that opening asks for. */
    asked: () => server.requests.reduce((sum, { start, end }) => sum + (end > 2 ? end - start : 0), 0),
    stop: () => new Promise((resolve) => listener.close(resolve).closeAllConnections()),
    start: () => listen(port),
  };
  onTestFinished(() => server.stop());
  return server;
}
