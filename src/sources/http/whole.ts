// An object on a server that ignores ranges. It can only be downloaded, from its first byte to its last.
import { unsupported, VdmountError } from '../../base/error.js';
import { ChangedError, TransientError, type RemoteObject } from '../remote/object.js';
import { checkUnencoded } from './encoding.js';
import { STATUS, type Head } from './head.js';
import type { Route } from './route.js';
import { sameVersionAs, stampOf, validatorsOf } from './validators.js';

export const IGNORES_RANGE = 'the server ignores Range requests and sends the whole file';

/** `first` is the head of the server's first reply. */
export function wholeObject(route: Route, first: Head): RemoteObject {
  const declared = first.headers['content-length'];
  const size = Number(declared);
  if (!Number.isSafeInteger(size))
    throw unsupported(`${IGNORES_RANGE}, without telling its size. Download it with another program`);
  const validators = validatorsOf(first);
  const version = sameVersionAs(validators);
  return {
    size,
    version: validators.version,
    stamp: stampOf(validators),
    target: route.target?.(),
    async download(take, signal) {
      let received = 0;
      const reply = await route.send({
        headers: {},
        signal,
        receive(head) {
          if (head.status !== STATUS.ok) return undefined;
          checkUnencoded(head);
          version.check(head);
          if (head.headers['content-length'] !== declared) throw new ChangedError('its size differs');
          return (chunk) => take(chunk, (received += chunk.length) - chunk.length);
        },
      });
      if (reply.status !== STATUS.ok) throw route.refusal(reply);
      if (received < size) throw new TransientError('EIO', 'the server cut its reply short');
    },
    async fetch() {
      const advice = 'Mount it again to download it anew';
      throw new VdmountError('EIO', `this part is no longer in the cache, and ${IGNORES_RANGE}. ${advice}`);
    },
    async close() {},
  };
}
