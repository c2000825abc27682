// An NBD export as a remote object.
import type { NbdLocation } from '../location.js';
import type { Heartbeat, RemoteObject } from '../remote/object.js';
import type { SourceContext } from '../source.js';
import type { Connection } from './connection.js';
import { openLink } from './link.js';
import { read, status } from './queries.js';

export async function connectNbd(
  location: NbdLocation,
  context: SourceContext,
  stallMs?: number,
): Promise<RemoteObject> {
  const link = await openLink(location, context, stallMs);

  async function ask<T>(
    signal: AbortSignal,
    heartbeat: Heartbeat | undefined,
    query: (connection: Connection) => Promise<T>,
  ): Promise<T> {
    const connection = await link.connection(signal);
    const { heartbeats } = connection;
    // No part is final before the whole reply is: an error may follow the data.
    const beat = (arrived: number): void => heartbeat?.(0, arrived / heartbeats.size);
    heartbeats.add(beat);
    return query(connection).finally(() => heartbeats.delete(beat));
  }

  const object: RemoteObject = {
    size: link.terms.size,
    fetch: (into, offset, signal, heartbeat) =>
      ask(signal, heartbeat, (connection) => read(connection, into, offset, signal)),
    close: async () => link.close(),
  };
  if (link.terms.contexts.size > 0) {
    object.status = (offset, length, signal, heartbeat) =>
      ask(signal, heartbeat, (connection) => status(connection, offset, length, signal));
  }
  return object;
}
