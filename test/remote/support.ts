import { onTestFinished, vi } from 'vitest';
import { openSource } from '../../src/sources/index.js';
import { namedTarget } from '../../src/open/target.js';
import { Session } from '../../src/open/session.js';
import { scratch } from '../support/scratch.js';

/** A session that ends with the test. `said` collects its log. It does not read around, so that requests can be counted. */
export function newSession(options = {}) {
  const said = [];
  const note = (fields, message) => said.push(`${message} ${JSON.stringify(fields)}`);
  const session = new Session({
    readAround: 0,
    ...options,
    log: { debug: note, info: note, warn: note, error: note },
  });
  onTestFinished(() => session.close());
  const open = async (name) => session.own(await openSource(namedTarget(session, name).location, session));
  return { session, said, open, counters: session.counters, close: () => session.close() };
}

/** The bytes at a typed location, with no probing reads. */
export async function openBytes(name, options = {}) {
  const opened = newSession(options);
  return { ...opened, disk: await opened.open(name) };
}

export const failureOf = (promise) =>
  promise.then(
    () => Promise.reject(new Error('it should have failed')),
    (error) => error,
  );

/** Hides the machine's AWS settings and sets the endpoint. Returns the paths of `config` and `credentials`. */
export function isolateAws(endpoint) {
  const at = scratch();
  for (const name of Object.keys(process.env)) if (name.startsWith('AWS_')) vi.stubEnv(name, undefined);
  vi.stubEnv('AWS_ENDPOINT_URL', endpoint);
  vi.stubEnv('AWS_CONFIG_FILE', at('config'));
  vi.stubEnv('AWS_SHARED_CREDENTIALS_FILE', at('credentials'));
  return at;
}
