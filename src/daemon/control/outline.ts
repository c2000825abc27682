// The status of a mount for the user to whom its files are handed, who cannot reach the control socket.
//
// It is a second socket, in the abstract namespace, so that it needs no folder that both can enter. Anyone can connect
// there or take a name there, so each end asks the kernel who the other is. The mount reads nothing from it.
import { once } from 'node:events';
import { createServer, type Socket } from 'node:net';
import { CONDITIONS } from '../../base/health.js';
import { nativeNotify } from '../../native/notify.js';
import { answerLine, digestOf, type Report } from './socket.js';

/** Some versions of Node fill an abstract address up with zeros, so it is made to leave no room for any. */
const ADDRESS_LENGTH = 108;
const MOST_CONNECTIONS = 16;

export function outlineAddress(mountpoint: string, device: string): string {
  return `\0vdmount-status-${digestOf([mountpoint, device])}`.padEnd(ADDRESS_LENGTH, '-');
}

export function peerUser(socket: Socket): number {
  return nativeNotify.peerUser((socket as Socket & { _handle?: { fd: number } })._handle?.fd ?? -1);
}

/** Only what is listed here is told: no image, overlay, log or job is named, and no message that might name one. */
function outlineOf(report: Report): Report {
  const { mountpoint, pid, state, since, device, view, transport, uuid, writable, files } = report;
  const { counters, local, waitingReads, overlayLimit, lastError } = report;
  return {
    ...{ mountpoint, pid, state, since, device, view, transport, uuid, writable, files },
    ...{ counters, local, waitingReads, overlayLimit },
    conditions: report.conditions?.map(({ kind, since }) => ({ kind, since, message: CONDITIONS[kind] })),
    lastError: lastError && { time: lastError.time, code: lastError.code },
    overlays: report.overlays?.map(({ size, free }) => ({ size, free })),
  };
}

/** Resolves to the function that ends it. */
export async function serveOutline(
  address: string,
  uid: number,
  report: () => Promise<Report>,
): Promise<() => void> {
  const server = createServer({ pauseOnConnect: true }, (socket) => {
    socket.on('error', () => {}).unref();
    if (peerUser(socket) !== uid) return void socket.destroy();
    report().then(
      (whole) => socket.end(answerLine(outlineOf(whole)), () => socket.destroy()),
      () => socket.destroy(),
    );
  });
  server.maxConnections = MOST_CONNECTIONS;
  await once(server.listen(address).unref(), 'listening');
  server.on('error', () => {});
  return () => void server.close();
}
