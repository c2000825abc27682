// An NBD export as a remote object.
import type { NbdLocation } from '../location.js';
import type { RemoteObject } from '../remote/object.js';
import type { SourceContext } from '../source.js';
import { openLink } from './link.js';
import { read, status } from './queries.js';

export async function connectNbd(
  location: NbdLocation,
  context: SourceContext,
  stallMs?: number,
): Promise<RemoteObject> {
  const link = await openLink(location, context, stallMs);
  const object: RemoteObject = {
    size: link.terms.size,
    async fetch(into, offset, signal, heartbeat) {
      const connection = await link.connection(signal);
      // No part is final before the whole reply is: an error may follow the data.
      const beat = (): void => heartbeat?.(0);
      connection.heartbeats.add(beat);
      await read(connection, into, offset, signal).finally(() => connection.heartbeats.delete(beat));
    },
    close: async () => link.close(),
  };
  if (link.terms.contexts.size > 0) {
    object.status = async (offset, length, signal) =>
      status(await link.connection(signal), offset, length, signal);
  }
  return object;
}
