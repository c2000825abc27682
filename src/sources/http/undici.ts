import { createRequire } from 'node:module';

/** undici's index also loads fetch, WebSocket, caches and mocks, which triples the time to start. */
export function loadUndici<T>(path: string): T {
  return createRequire(import.meta.url)(`undici/${path}.js`) as T;
}
