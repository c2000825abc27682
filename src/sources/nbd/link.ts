// An export across connections: when one has ended, the next call makes another.
import type { ConnectionOptions } from 'node:tls';
import { hasCode, VdmountError } from '../../base/error.js';
import type { NbdLocation } from '../location.js';
import { ChangedError, TransientError } from '../remote/object.js';
import { unlessAborted } from '../remote/shared.js';
import { trustOf } from '../remote/trust.js';
import type { SourceContext } from '../source.js';
import { isAnonymous } from '../standing.js';
import { openConnection, type Connection } from './connection.js';
import { ALLOCATION_CONTEXT } from './layout.js';

const STALL_MS = 20_000;

export interface Link {
  /** The first connection's terms. Every later one has the same size. */
  readonly terms: Connection['terms'];
  /** The connection to use. It may have ended, if no other can take its place. */
  connection(signal?: AbortSignal): Connection | Promise<Connection>;
  /** A better account of a failure than the connection can give. */
  cause?(error: unknown): unknown;
  close(): void | Promise<void>;
}

/** A key or a certificate names no server of its own, so one that only an image names gets neither. */
async function tlsFor(location: NbdLocation, context: SourceContext): Promise<ConnectionOptions> {
  const { options } = context;
  const hasIdentity = (options.nbdCertificates ?? options.nbdPsk) !== undefined;
  if (!hasIdentity || isAnonymous(context, location)) return trustOf(options);
  return (await import('./credentials.js')).clientCredentials(options);
}

export async function openLink(
  location: NbdLocation,
  context: SourceContext,
  stallMs = STALL_MS,
): Promise<Link> {
  const { server, exportName, tls, tlsHostname } = location;
  const secure = tls ? { ...(await tlsFor(location, context)), host: tlsHostname } : undefined;
  const options = { exportName, contexts: [ALLOCATION_CONTEXT], tls: secure, stallMs };
  const closing = new AbortController();
  let current = await openConnection(server, options, context.signal);
  let next: Promise<Connection> | undefined;
  const { terms } = current;

  async function reconnect(): Promise<Connection> {
    const fresh = await openConnection(server, options, closing.signal).catch((error: VdmountError) => {
      // A server that is starting may listen before it has its exports, and one that is ending may hang up at any point.
      throw hasCode(error, 'ENOENT', 'ECONNABORTED') ? new TransientError('EIO', error.reason) : error;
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
      next ??= reconnect().finally(() => (next = undefined));
      return signal ? unlessAborted(next, signal) : next;
    },
    close() {
      closing.abort(new VdmountError('EIO', 'the NBD connection is closed'));
      current.close();
    },
  };
}
