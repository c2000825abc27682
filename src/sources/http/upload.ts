// Uploads by PUT. No redirect is followed, so the data goes only where the user sent it.
import { explain, VdmountError } from '../../base/error.js';
import type { Progress } from '../../base/report.js';
import { KiB } from '../../base/units.js';
import { piecesOf, taken, UPLOAD_SILENCE_MS, type Destination, type Upload } from '../destination.js';
import { exactUrl } from '../exact-url.js';
import { describe, type HttpLocation } from '../location.js';
import type { Alive } from '../remote/object.js';
import { retrying, serverAt, watched } from '../remote/retry.js';
import type { SourceContext } from '../source.js';
import type { Reply } from './client.js';
import { credentialsFor } from './credentials.js';
import { STATUS } from './head.js';
import { Visitor } from './visitor.js';

const PIECE = 256 * KiB;
const ABSENT = [STATUS.notFound, 410];
const ADVICE: Record<number, string> = {
  405: 'it must allow PUT there',
  409: 'make the folder first',
  413: 'raise its limit on the size of a request',
};

const succeeded = ({ status }: Reply): boolean => status < 300;

/** It can be sent more than once, as it is after a challenge to log in. */
export function bodyOf(bytes: Upload['bytes'], alive: Alive, progress?: Progress): AsyncIterable<Buffer> {
  return {
    async *[Symbol.asyncIterator]() {
      let sent = 0;
      for await (const piece of piecesOf(bytes, PIECE)) {
        yield piece;
        alive(piece.length);
        progress?.((sent += piece.length), bytes.size);
      }
    },
  };
}

export async function httpDestination(location: HttpLocation, context: SourceContext): Promise<Destination> {
  const url = exactUrl(location.url);
  const visitor = new Visitor(context, await credentialsFor(context, location), url);
  const receive = (): undefined => undefined;

  /** Nothing if there is no such file. */
  function ask(method: 'HEAD' | 'DELETE'): Promise<Reply | undefined> {
    return retrying(context, {
      server: serverAt(context, url.origin),
      signal: context.signal,
      async attempt(signal) {
        const reply = await visitor.get(url, { method, headers: {}, signal, receive });
        if (ABSENT.includes(reply.status)) return undefined;
        if (!succeeded(reply)) throw visitor.refusal(reply);
        return reply;
      },
    });
  }

  async function size(): Promise<number | undefined> {
    const reply = await ask('HEAD');
    return reply && Number(reply.headers['content-length']);
  }

  /** Some servers write a request's body straight into the file. */
  async function removePart(before: number | undefined, whole: number): Promise<void> {
    try {
      const now = await size();
      if (now !== undefined && now !== before && now < whole) await ask('DELETE');
    } catch (error) {
      context.log.warn({}, `a part of ${describe(location)} may be left: ${explain(error).reason}`);
    }
  }

  async function put({ bytes, replace, signal, progress }: Upload): Promise<void> {
    // Not every server heeds the condition: nginx does not.
    const before = await size();
    if (before !== undefined && !replace) throw taken();
    const headers = {
      'content-length': String(bytes.size),
      'content-type': 'application/octet-stream',
      ...(!replace && { 'if-none-match': '*' }),
    };
    const attempt = (signal: AbortSignal, alive: Alive): Promise<Reply> =>
      visitor.get(url, { method: 'PUT', headers, body: bodyOf(bytes, alive, progress), signal, receive });
    const reply = await watched({ signal, attempt }, UPLOAD_SILENCE_MS).catch(async (error: unknown) => {
      await removePart(before, bytes.size);
      throw error;
    });
    if (succeeded(reply)) return;
    if (reply.status === STATUS.preconditionFailed) throw taken();
    if (reply.status >= 500) await removePart(before, bytes.size);
    const { code, reason } = visitor.refusal(reply);
    throw new VdmountError(code, [reason, ADVICE[reply.status]].filter(Boolean).join('; '));
  }

  return {
    exists: async () => (await size()) !== undefined,
    put,
    remove: async () => void (await ask('DELETE')),
  };
}
