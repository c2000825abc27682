// An object read by range requests (RFC 9110, sections 13 and 14). No byte is taken from a reply
// until its head has shown that it is the range asked for, of the version first seen.
import { unsupported, VdmountError } from '../../disk/error.js';
import { ChangedError, TransientError, type Heartbeat, type RemoteObject } from '../remote/object.js';
import { watched } from '../remote/retry.js';
import { checkUnencoded, shown, STATUS, timeOf, type Head, type Headers } from './head.js';
import type { Route } from './route.js';

/** Only frees the connection: whoever opens gives up sooner. */
const OPEN_TIMEOUT_MS = 120_000;

interface Pinned {
  size: number;
  etag?: string;
  modified?: string;
  version?: string;
}

const isStrong = (etag?: string): etag is string => !!etag && !/^W\//i.test(etag);
/** One tag may be weak while its file is new, and strong afterwards. */
const opaque = (etag = ''): string => etag.replace(/^W\//i, '');

function pin(size: number, { etag, date, 'last-modified': modified }: Head['headers']): Pinned {
  if (isStrong(etag)) return { size, etag, modified, version: etag };
  // A date names one content only once its second has passed (section 8.8.2.2).
  const settled = timeOf(date) - timeOf(modified) >= 1000;
  return { size, etag, modified, version: settled ? `${modified} ${etag ?? ''}` : undefined };
}

/** Not If-Range, which answers a change with the whole new object. A weak tag never passes If-Match. */
function preconditions({ etag, modified }: Pinned): Headers {
  if (etag && /^"[^"]*"$/.test(etag)) return { 'if-match': etag };
  const time = timeOf(modified);
  return Number.isNaN(time) ? {} : { 'if-unmodified-since': new Date(time).toUTCString() };
}

/** Many servers ignore preconditions, so each reply is compared too. */
function checkVersion(pinned: Pinned, { etag, 'last-modified': modified }: Head['headers']): void {
  if (pinned.etag && etag && opaque(pinned.etag) !== opaque(etag)) throw new ChangedError('its ETag differs');
  if (isStrong(pinned.etag) && isStrong(etag)) return;
  if (pinned.modified && modified && pinned.modified !== modified) throw new ChangedError('its date differs');
  if ((pinned.etag || pinned.modified) && !(pinned.etag && etag) && !(pinned.modified && modified)) {
    throw new TransientError('EIO', 'the server no longer tells which version it sends');
  }
}

/** How many bytes the body holds, from `first` on, and the object's size if the reply gives it. */
function spanOf(head: Head, first: number, length: number): { count: number; size?: number } {
  const { 'content-length': declared, 'content-range': range = '' } = head.headers;
  checkUnencoded(head);
  if (head.status === STATUS.ok) {
    // The whole object is the right answer only where it is no more than what was asked.
    const size = Number(declared);
    if (first === 0 && size <= length && !range) return { count: size, size };
    throw unsupported('the server ignores Range requests and sends the whole file');
  }
  const [, from, to, total] = (/^bytes[ =](\d+)-(\d+)\/(\d+|\*)$/i.exec(range) ?? []).map(Number);
  const count = to! - from! + 1;
  const size = Number.isNaN(total) ? undefined : total;
  const asked = from === first && count >= 1 && count <= length;
  if (!asked || (size !== undefined && !(to! < size && Number.isSafeInteger(size)))) {
    const sent = range ? `"${shown(range)}"` : 'no Content-Range';
    throw new VdmountError(
      'EPROTO',
      `asked for bytes ${first}-${first + length - 1}, the server sent ${sent}`,
    );
  }
  if (declared !== undefined && Number(declared) !== count) {
    throw new VdmountError('EPROTO', "the server's Content-Length contradicts its Content-Range");
  }
  return { count, size };
}

const carriesData = ({ status }: Head): boolean => status === STATUS.ok || status === STATUS.partial;

/** The object's size, if a 416 tells it. */
function sizeInRefusal({ headers: { 'content-range': range } }: Head): number | undefined {
  return range ? Number(/^bytes \*\/(\d+)$/i.exec(range)?.[1]) : undefined;
}

/** Asks for one byte, because a signed URL may allow GET only. */
async function probe(route: Route, signal: AbortSignal): Promise<Pinned> {
  const reply = await route.send({
    headers: { range: 'bytes=0-0' },
    signal,
    receive: (head) => void (carriesData(head) && spanOf(head, 0, 1)),
  });
  const { status, headers } = reply;
  // Only an empty object has no first byte.
  if (status === STATUS.unsatisfiable && (sizeInRefusal(reply) ?? 0) === 0) return pin(0, headers);
  if (!carriesData(reply)) throw route.refusal(reply);
  const { size } = spanOf(reply, 0, 1);
  if (size === undefined) throw unsupported('the server does not tell how large the file is');
  return pin(size, headers);
}

export async function openRanges(route: Route, closing: AbortSignal): Promise<RemoteObject> {
  const pinned = await watched(
    { signal: closing, attempt: (signal) => probe(route, signal) },
    OPEN_TIMEOUT_MS,
  );

  /** Fills a part of `into`, from its start, and tells how much. */
  async function fetchSome(
    into: Buffer,
    offset: number,
    signal: AbortSignal,
    beat: Heartbeat,
  ): Promise<number> {
    let [filled, expected] = [0, 0];
    const reply = await route.send({
      headers: { range: `bytes=${offset}-${offset + into.length - 1}`, ...preconditions(pinned) },
      signal,
      receive(head) {
        if (!carriesData(head)) return undefined;
        checkVersion(pinned, head.headers);
        const { count, size = pinned.size } = spanOf(head, offset, into.length);
        if (size !== pinned.size) throw new ChangedError(`its size went from ${pinned.size} to ${size}`);
        expected = count;
        // Without a declared length, a body may yet prove to be other than its head says.
        const framed = head.headers['content-length'] !== undefined;
        return (chunk) => {
          if (filled + chunk.length > count)
            throw new VdmountError('EPROTO', 'the server sent more than it said');
          into.set(chunk, filled);
          filled += chunk.length;
          beat(framed ? filled : 0);
        };
      },
    });
    if (reply.status === STATUS.preconditionFailed) throw new ChangedError('its validator differs');
    if (reply.status === STATUS.unsatisfiable && sizeInRefusal(reply) !== pinned.size) {
      throw new ChangedError('it has shrunk');
    }
    if (!carriesData(reply)) throw route.refusal(reply);
    if (filled < expected) throw new TransientError('EIO', 'the server cut its reply short');
    return filled;
  }

  return {
    size: pinned.size,
    version: pinned.version,
    stamp: `${opaque(pinned.etag)} ${pinned.modified}`,
    target: route.target?.(),
    async fetch(into, offset, signal, heartbeat) {
      // A server may send less than was asked.
      for (let done = 0; done < into.length;) {
        const beat: Heartbeat = (filled) => heartbeat?.(done + filled);
        done += await fetchSome(into.subarray(done), offset + done, signal, beat);
        beat(0);
      }
    },
    async close() {},
  };
}
