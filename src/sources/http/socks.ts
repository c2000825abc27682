// A connection through a SOCKS proxy, such as that of `ssh -D`.
import { isIP, type Socket } from 'node:net';
import { unescape } from 'node:querystring';
import { SocksClient } from 'socks';
import { VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { addressesOf, hostOf, whileConnecting } from '../remote/network.js';
import { TransientError } from '../remote/object.js';

/** Under the other schemes, the proxy looks up the server's name. */
const LOCAL_LOOKUP = ['socks4:', 'socks5:'];

function socksError({ message }: Error): VdmountError {
  // The library's error also holds the password, so it is not kept as the cause.
  const reason = `the SOCKS proxy did not connect to the server: ${printable(message)}`;
  if (/auth|NotAllowed/i.test(message)) return new VdmountError('EACCES', reason);
  return new TransientError(/rejected/i.test(message) ? 'EHOSTUNREACH' : 'EIO', reason);
}

/** `connect` makes a connection to the proxy. */
export async function throughSocks(
  proxy: URL,
  { host, port }: { host: string; port: number },
  signal: AbortSignal,
  connect: () => Promise<Socket>,
): Promise<Socket> {
  const type = proxy.protocol.startsWith('socks4') ? 4 : 5;
  const names = LOCAL_LOOKUP.includes(proxy.protocol) ? await addressesOf(host) : [host];
  const login = { userId: unescape(proxy.username), password: unescape(proxy.password) };
  let failure = new VdmountError('EHOSTUNREACH', 'a SOCKS4 proxy cannot reach an IPv6 address');
  for (const name of names.filter((name) => type === 5 || isIP(name) !== 6)) {
    const socket = await connect();
    try {
      const handshake = SocksClient.createConnection({
        command: 'connect',
        destination: { host: name, port },
        proxy: { type, host: hostOf(proxy), port: socket.remotePort!, ...login },
        existing_socket: socket,
      });
      await whileConnecting(socket, handshake, signal);
      return socket;
    } catch (error) {
      signal.throwIfAborted();
      failure = socksError(error as Error);
    }
  }
  throw failure;
}
