// An object read by range requests (RFC 9110, sections 13 and 14). No byte is taken from a reply
// until its head has shown that it is the range asked for, of the version first seen.
import { unsupported, VdmountError } from '../../base/error.js';
import {
  ChangedError,
  TransientError,
  type Alive,
  type Heartbeat,
  type RemoteObject,
} from '../remote/object.js';
import { watched } from '../remote/retry.js';
import type { SourceOptions } from '../source.js';
import { Copies, type ReadRange } from './copies.js';
import { checkUnencoded } from './encoding.js';
import { shown, STATUS, type Head } from './head.js';
import type { Route } from './route.js';
import { sameVersionAs, stampOf, validatorsOf, type VersionCheck } from './validators.js';
import { IGNORES_RANGE, wholeObject } from './whole.js';

/** Only frees the connection: whoever opens gives up sooner. */
const OPEN_TIMEOUT_MS = 120_000;
/** Not one byte: some servers, such as BusyBox's, read `bytes=0-0` as "to the end". */
const PROBE_LENGTH = 2;
const WEB_PAGE = 'the server sent a web page in place of the file, which may take a sign-in or a direct link';

/**
 * A 200 is the right answer only where it is no longer than what was asked: the whole of a small object,
 * or a range from a gateway that passes on all of a 206 but its status.
 */
function ignoresRange({ status, headers }: Head, first: number, length: number): boolean {
  const fits = Number(headers['content-length']) <= length && (first === 0 || !!headers['content-range']);
  return status === STATUS.ok && !fits;
}

/** How many bytes the body holds, from `first` on, and the object's size if the reply gives it. */
function spanOf(head: Head, first: number, length: number): { count: number; size?: number } {
  const { 'content-length': declared, 'content-range': range = '' } = head.headers;
  checkUnencoded(head);
  if (ignoresRange(head, first, length)) throw unsupported(IGNORES_RANGE);
  if (head.status === STATUS.ok && !range) return { count: Number(declared), size: Number(declared) };
  const [, from, to, total] = (/^(?:bytes[ =:]*)?(\d+)-(\d+) *\/ *(\d+|\*)$/i.exec(range) ?? []).map(Number);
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

/** Not HEAD, because a signed URL may allow GET only. There is no size if the server ignores ranges. */
async function probe(
  route: Route,
  signal: AbortSignal,
  { download, remoteCache }: SourceOptions,
): Promise<{ head: Head; size?: number }> {
  const head = await route.send({
    headers: { range: `bytes=0-${PROBE_LENGTH - 1}` },
    signal,
    receive(head) {
      if (!carriesData(head)) return undefined;
      if (!ignoresRange(head, 0, PROBE_LENGTH)) return void spanOf(head, 0, PROBE_LENGTH);
      const { 'content-type': type = '', 'content-length': declared } = head.headers;
      // A script that sends a file may leave its type at the default. Once it is downloaded, its content tells.
      if (/^text\/html\b/i.test(type) && !(download && remoteCache && declared))
        throw new VdmountError('EACCES', WEB_PAGE);
      checkUnencoded(head);
      if (download && remoteCache) return undefined;
      const flags = remoteCache ? '--download' : '--download --remote-cache DIR';
      throw unsupported(`${IGNORES_RANGE}. To fetch all of it first, pass ${flags}`);
    },
  });
  // Only an empty object has no first byte.
  if (head.status === STATUS.unsatisfiable && (sizeInRefusal(head) ?? 0) === 0) return { head, size: 0 };
  if (!carriesData(head)) throw route.refusal(head);
  if (ignoresRange(head, 0, PROBE_LENGTH)) return { head };
  const { size } = spanOf(head, 0, PROBE_LENGTH);
  if (size === undefined) throw unsupported('the server does not tell how large the file is');
  return { head, size };
}

/** What stays the same through the requests of one attempt. */
interface Attempt {
  route: Route;
  /** The object's. */
  size: number;
  signal: AbortSignal;
  beat: Heartbeat;
}

/** Fills a part of `into`, from its start, and tells how much. */
async function fetchSome(
  { route, size, signal, beat }: Attempt,
  into: Buffer,
  offset: number,
  version: VersionCheck,
): Promise<number> {
  let [filled, expected] = [0, 0];
  const reply = await route.send({
    headers: { range: `bytes=${offset}-${offset + into.length - 1}`, ...version.preconditions },
    signal,
    receive(head) {
      if (head.status === STATUS.unsatisfiable && sizeInRefusal(head) !== size)
        throw new ChangedError('it has shrunk');
      if (carriesData(head) || head.status === STATUS.preconditionFailed) version.check(head);
      if (!carriesData(head)) return undefined;
      const { count, size: told = size } = spanOf(head, offset, into.length);
      if (told !== size) throw new ChangedError(`its size went from ${size} to ${told}`);
      expected = count;
      // Without a declared length, a body may yet prove to be other than its head says.
      const framed = head.headers['content-length'] !== undefined;
      return (chunk) => {
        if (filled + chunk.length > count)
          throw new VdmountError('EPROTO', 'the server sent more than it said');
        into.set(chunk, filled);
        filled += chunk.length;
        beat(framed ? filled : 0, chunk.length);
      };
    },
  });
  if (!carriesData(reply)) throw route.refusal(reply);
  if (filled < expected) throw new TransientError('EIO', 'the server cut its reply short');
  return filled;
}

/** A server may send less than was asked, so this asks until it has all. */
function reader(attempt: Attempt): ReadRange {
  return async (into, offset, version) => {
    for (let done = 0; done < into.length;) {
      const beat: Heartbeat = (filled, arrived) => attempt.beat(done + filled, arrived);
      done += await fetchSome({ ...attempt, beat }, into.subarray(done), offset + done, version);
      beat(0, 0);
    }
  };
}

async function open(
  route: Route,
  opening: AbortSignal,
  options: SourceOptions,
  alive: Alive,
): Promise<RemoteObject> {
  const { head, size } = await probe(route, opening, options);
  alive(Infinity);
  if (size === undefined) return wholeObject(route, head);
  const validators = validatorsOf(head);
  const strict = sameVersionAs(validators);
  const target = route.target?.();
  const copies = new Copies(size, options.connections === undefined);
  const anyCopy = options.assumeUnchanged && (validators.etag ?? validators.modified) !== undefined;
  // A redirect's target may differ at each visit, so the cache knows the content again by samples too.
  const sampled = size > 0 && (anyCopy || (options.remoteCache && target && validators.version));
  const sampler = reader({ route, size, signal: opening, beat: (_, arrived) => alive(arrived) });
  return {
    size,
    version: validators.version,
    stamp: stampOf(validators),
    target,
    sample: sampled ? await copies.sample(sampler, anyCopy ? undefined : strict) : undefined,
    fetch(into, offset, signal, beat = () => {}) {
      const read = reader({ route, size, signal, beat });
      if (!anyCopy) return read(into, offset, strict);
      const readSample = reader({ route, size, signal, beat: (_, arrived) => beat(0, arrived) });
      return copies.fromMatching((version) => read(into, offset, version), readSample);
    },
    async close() {},
  };
}

export function openRanges(
  route: Route,
  closing: AbortSignal,
  options: SourceOptions = {},
  alive: Alive = () => {},
): Promise<RemoteObject> {
  return watched(
    { signal: closing, attempt: (signal) => open(route, signal, options, alive) },
    OPEN_TIMEOUT_MS,
  );
}
