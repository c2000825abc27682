// Serves exports on listening sockets, until told to stop. The protocol is in sources/nbd/server/.
import type { Socket } from 'node:net';
import { explain } from '../../base/error.js';
import type { Counters, Log } from '../../base/report.js';
import { addressText } from '../../options/server.js';
import type { StartTls } from '../../sources/nbd/server/channel.js';
import type { Export } from '../../sources/nbd/server/export.js';
import { ExportServer } from '../../sources/nbd/server/index.js';
import { Faults } from '../faults.js';
import type { Listener } from './listener.js';

/** How long a stop waits for clients to take their last answers. */
const STOP_PATIENCE_MS = 5000;

export interface NbdSettings {
  listeners: Listener[];
  exports: Export[];
  startTls?: StartTls;
  log: Log;
  counters: Counters;
}

export interface NbdService {
  /** Resolves once nothing listens, every client has gone, and what they wrote is durable. */
  readonly ended: Promise<void>;
  clients(): number;
  /** Takes no new clients, and serves those that it has until they leave. */
  retire(): void;
  /** Answers the requests that have arrived, and hangs up. */
  stop(): Promise<void>;
}

function peerOf({ remoteAddress: host, remotePort: port = 0 }: Socket): string | undefined {
  return host && addressText({ host, port });
}

export function serveNbd({ listeners, exports, startTls, log, counters }: NbdSettings): NbdService {
  const faults = new Faults(log, counters);
  const server = new ExportServer({
    ...{ exports, startTls, log, counters },
    failed: (...fault) => faults.report(...fault).code,
  });
  for (const listener of listeners) {
    listener.start(
      (socket) => server.accept(socket, peerOf(socket)),
      (error) => log.warn({}, `cannot accept a connection: ${explain(error).reason}`),
    );
  }
  let onRetired!: () => void;
  const ended = new Promise<void>((resolve) => (onRetired = resolve))
    .then(() => server.idle())
    .then(() => faults.endPeriod());
  function retire(): void {
    for (const listener of listeners) listener.close();
    onRetired();
  }
  return {
    ended,
    clients: () => server.clients,
    retire,
    stop() {
      retire();
      return server.close(STOP_PATIENCE_MS);
    },
  };
}
