// All the S3 objects of a session share one login. Temporary keys run out during a long mount.
import { setTimeout as sleep } from 'node:timers/promises';
import { perSession } from '../remote/shared.js';
import { logIn } from './login.js';
import { clockOf, type Keys } from './signing.js';

interface Login {
  /** Absent for a public bucket. */
  keys?: Keys;
  /** When to get new keys, and the earliest time for that after a refusal. Both as `Date.now()`. */
  renewAt: number;
  keepUntil: number;
}

/** A refusal seldom means stale keys, so it does not ask for new ones more often than this. */
const REST_MS = 2000;
const RENEW_EARLY_MS = 300_000;
/** How long reads wait for new keys before they try the old ones. */
const PATIENCE_MS = 1000;

export const keyringOf = perSession((context) => {
  let login: Login | undefined;
  let renewal: { done: Promise<Login>; overdue: Promise<void> } | undefined;

  function loginWith(keys = login?.keys): Login {
    if (!keys?.expiration) return { keys, renewAt: Infinity, keepUntil: 0 };
    const lifetime = keys.expiration.getTime() - clockOf(context).now();
    const usable = Math.max(lifetime - RENEW_EARLY_MS, lifetime / 2, REST_MS);
    return { keys, renewAt: Date.now() + usable, keepUntil: Date.now() + REST_MS };
  }

  /** If no new keys can be had, the old ones stay: they may still work. */
  function oldLogin(error: unknown): Login {
    if (!login) throw error;
    const later = Date.now() + REST_MS;
    return { ...login, renewAt: Math.max(login.renewAt, later), keepUntil: later };
  }

  async function keysUntil(limit: 'renewAt' | 'keepUntil'): Promise<Keys | undefined> {
    if (context.options.noSignRequest) return undefined;
    if (login && Date.now() < login[limit]) return login.keys;
    const { done, overdue } = (renewal ??= {
      done: logIn(context)
        .then(loginWith, oldLogin)
        .then((fresh) => (login = fresh))
        .finally(() => (renewal = undefined)),
      overdue: sleep(PATIENCE_MS, undefined, { ref: false }),
    });
    await (login && limit === 'renewAt' ? Promise.race([done, overdue]) : done);
    return login!.keys;
  }

  return { current: () => keysUntil('renewAt'), afterRefusal: () => keysUntil('keepUntil') };
});
