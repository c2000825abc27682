// Finds and ends NBD servers. Unlike a mount, one is known only by its process's control socket.
import { setTimeout as sleep } from 'node:timers/promises';
import { VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { ask, findServers, NOTICE_MS, POLL_MS, type Server } from './client.js';

/** A server that is only finishing with its clients may have a successor at its place, which comes first. */
export function nbdServerAmong(servers: Server[]): Server | undefined {
  const serving = servers.filter(({ report }) => report?.state === 'serving' && report.uri !== undefined);
  return serving.find(({ report }) => report!.listening) ?? serving[0];
}

/** The control socket of the server at a place, or an error that says why there is none to ask. */
export async function nbdSocketOf(place: string): Promise<string> {
  const servers = await findServers(place, []);
  const server = nbdServerAmong(servers);
  if (server) return server.socket;
  const [{ report } = { report: { state: 'gone' } }] = servers;
  const reason = report ? `its server is ${report.state}` : 'its process does not answer';
  throw new VdmountError('EIO', reason, { image: printable(place) });
}

/** Has it stop, unless it has clients. With `lazy` it then serves only those. Tells whether it is stopping. */
export async function releaseServer({ socket, report }: Server, lazy: boolean): Promise<boolean> {
  for (const deadline = performance.now() + NOTICE_MS; ; await sleep(POLL_MS)) {
    // A client that has just ended may not have been noticed yet.
    const late = performance.now() > deadline;
    const question = await ask(socket, late && lazy ? 'retire' : 'release');
    const { clients = 0 } = (await question?.answer) ?? {};
    if (clients === 0) return true;
    if (!late) continue;
    if (lazy) return false;
    const users = clients === 1 ? 'a client; disconnect that' : `${clients} connections; end those`;
    throw new VdmountError('EBUSY', `it is in use by ${users}, or pass --lazy`, {
      image: printable(report!.mountpoint),
    });
  }
}
