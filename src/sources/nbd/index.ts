// An NBD export as a remote object.
import type { NbdLocation } from '../location.js';
import type { Heartbeat, RemoteObject } from '../remote/object.js';
import { unlessAborted } from '../remote/shared.js';
import type { SourceContext } from '../source.js';
import type { Connection } from './connection.js';
import { openLink } from './link.js';
import { read, status } from './queries.js';
import { Samples } from './samples.js';

export async function connectNbd(
  location: NbdLocation,
  context: SourceContext,
  stallMs?: number,
): Promise<RemoteObject> {
  const link = await openLink(location, context, stallMs);
  const samples = new Samples();
  let trusted = await link.connection();
  let comparing: { connection: Connection; done: Promise<unknown> } | undefined;

  /** One comparison serves all who wait. It ends with its connection at the latest. */
  function trust(connection: Connection): Promise<unknown> {
    if (comparing?.connection !== connection) {
      const done: Promise<unknown> = samples
        .compare((into, offset) => read(connection, into, offset))
        .then(() => (trusted = connection))
        .finally(() => comparing?.done === done && (comparing = undefined));
      comparing = { connection, done };
    }
    return comparing.done;
  }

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
    try {
      if (connection !== trusted) await unlessAborted(trust(connection), signal);
      return await query(connection);
    } finally {
      heartbeats.delete(beat);
    }
  }

  const object: RemoteObject = {
    size: link.terms.size,
    async fetch(into, offset, signal, heartbeat) {
      await ask(signal, heartbeat, (connection) => read(connection, into, offset, signal));
      samples.note(into, offset);
    },
    close: async () => link.close(),
  };
  if (link.terms.contexts.size > 0) {
    object.status = (offset, length, signal, heartbeat) =>
      ask(signal, heartbeat, (connection) => status(connection, offset, length, signal));
  }
  return object;
}
