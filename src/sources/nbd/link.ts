// An export across connections: when one has ended, the next call makes another.
import { readFile } from 'node:fs/promises';
import type { ConnectionOptions } from 'node:tls';
import { explain, hasCode, VdmountError } from '../../disk/error.js';
import { printable } from '../../disk/text.js';
import type { NbdLocation } from '../location.js';
import { ChangedError, TransientError } from '../remote/object.js';
import type { SourceContext } from '../source.js';
import { openConnection, type Connection } from './connection.js';
import { ALLOCATION_CONTEXT } from './layout.js';

const STALL_MS = 20_000;

export interface Link {
  /** The first connection's terms. Every later one has the same size. */
  readonly terms: Connection['terms'];
  /** The connection to use. It may have ended, if no other can take its place. */
  connection(signal?: AbortSignal): Connection | Promise<Connection>;
  /** A better account of the latest failure than the connection can give. */
  cause?(): unknown;
  close(): void | Promise<void>;
}

async function tlsOptions({ options }: SourceContext): Promise<ConnectionOptions> {
  const { caFile, insecure } = options;
  const ca =
    caFile &&
    (await readFile(caFile).catch((error: unknown) => {
      throw new VdmountError('EINVAL', `cannot read ${printable(caFile)}: ${explain(error).reason}`);
    }));
  return { ca: ca || undefined, rejectUnauthorized: !insecure };
}

/** Stops waiting for `work`, which others may share, when the signal says so. */
function abortable<T>(work: Promise<T>, signal?: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal!.reason);
    void work.then(resolve, reject).finally(() => signal?.removeEventListener('abort', abort));
    if (signal?.aborted) abort();
    else signal?.addEventListener('abort', abort);
  });
}

export async function openLink(
  { server, exportName, tls }: NbdLocation,
  context: SourceContext,
  stallMs = STALL_MS,
): Promise<Link> {
  const secure = tls ? await tlsOptions(context) : undefined;
  const options = { exportName, contexts: [ALLOCATION_CONTEXT], tls: secure, stallMs };
  const closing = new AbortController();
  let current = await openConnection(server, options, context.signal);
  let next: Promise<Connection> | undefined;
  const { terms } = current;

  async function reconnect(): Promise<Connection> {
    const fresh = await openConnection(server, options, closing.signal).catch((error: VdmountError) => {
      // A server that is starting may listen before it has its exports.
      throw hasCode(error, 'ENOENT') ? new TransientError('EIO', error.reason) : error;
    });
    if (fresh.terms.size === terms.size && !closing.signal.aborted) return (current = fresh);
    fresh.close();
    closing.signal.throwIfAborted();
    throw new ChangedError(`it had ${terms.size} bytes, and now has ${fresh.terms.size}`);
  }

  return {
    terms,
    connection(signal) {
      if (!current.failure) return current;
      return abortable((next ??= reconnect().finally(() => (next = undefined))), signal);
    },
    close() {
      closing.abort(new VdmountError('EIO', 'the NBD connection is closed'));
      current.close();
    },
  };
}
