// The sockets on which a server listens, and the rule on who may reach them without proving anything.
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { lstatSync, rmSync, statSync, type Stats } from 'node:fs';
import {
  BlockList,
  connect,
  createServer,
  isIPv6,
  type AddressInfo,
  type Server,
  type Socket,
} from 'node:net';
import { dirname } from 'node:path';
import { explain, fromErrno, hasCode, misuse, VdmountError } from '../../base/error.js';
import { orElse } from '../../base/or-else.js';
import { printable } from '../../base/text.js';
import { nativeSocket } from '../../native/socket.js';
import { addressText } from '../../options/server.js';
import type { NbdServer } from '../../sources/location.js';
import { TCP_SETTINGS } from '../../sources/remote/network.js';

const LONGEST_PATH = 107;
const WRITABLE_BY_ALL = 0o002;
/** Of the connections that come before the disk is open. Later ones are hung up on. */
const MOST_EARLY = 128;

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8);
LOOPBACK.addAddress('::1', 'ipv6');

/** Throws unless strangers are dealt with, by TLS or by the user's word. */
export type Guard = (why: string) => void;

export function guardFor(isProtected: boolean): Guard {
  return (why) => {
    if (!isProtected)
      throw misuse(`${why}; pass --tls-psk or --tls-certificates, or --insecure to let anybody in`);
  };
}

function checkAddress(address: string, guard: Guard): void {
  if (!LOOPBACK.check(address, isIPv6(address) ? 'ipv6' : 'ipv4'))
    guard(`other machines can reach ${address}`);
}

/** Keeps the connections that come before `start`, and the process alive only after it. */
export class Listener {
  /** As clients name it. */
  address!: NbdServer;
  readonly #server: Server;
  readonly #early: Socket[] = [];
  #accept?: (socket: Socket) => void;
  /** The socket's file, if we made it. */
  #file?: { path: string; stats: Stats };

  private constructor() {
    this.#server = createServer({ ...TCP_SETTINGS, pauseOnConnect: true }, (socket) => {
      if (this.#accept) this.#accept(socket);
      else if (this.#early.length < MOST_EARLY) this.#early.push(socket.on('error', () => {}).unref());
      else socket.destroy();
    }).unref();
  }

  static async onAddress(asked: { host: string; port: number }, guard: Guard): Promise<Listener> {
    const listener = new Listener();
    try {
      const { address } = await lookup(asked.host);
      checkAddress(address, guard);
      await once(listener.#server.listen({ host: address, port: asked.port }), 'listening');
    } catch (error) {
      throw explain(error, { image: addressText(asked) });
    }
    listener.address = { host: asked.host, port: (listener.#server.address() as AddressInfo).port };
    return listener;
  }

  static async onPath(path: string): Promise<Listener> {
    if (await checkSocketPath(path)) rmSync(path, { force: true });
    const fd = nativeSocket.listenPrivately(Buffer.from(path));
    if (fd < 0) throw fromErrno(fd, { image: printable(path) });
    const listener = new Listener();
    listener.#file = { path, stats: lstatSync(path) };
    listener.address = { socket: path };
    await once(listener.#server.listen({ fd }), 'listening');
    return listener;
  }

  /** For a socket that systemd has made. */
  static async onDescriptor(fd: number, guard: Guard): Promise<Listener> {
    const listener = new Listener();
    try {
      await once(listener.#server.listen({ fd }), 'listening');
    } catch {
      throw misuse(
        `descriptor ${fd} is no listening unix or TCP socket; its unit needs ListenStream= and Accept=no`,
      );
    }
    const name = Buffer.alloc(LONGEST_PATH + 1);
    if (nativeSocket.socketPath(fd, name) < 0) {
      const { address: host, port } = listener.#server.address() as AddressInfo;
      checkAddress(host, guard);
      listener.address = { host, port };
      return listener;
    }
    const path = name.toString().replace(/\0+$/, '').replace(/^\0/, '@');
    // An abstract socket has no mode.
    if (name[0] === 0 || orElse(() => statSync(path).mode, WRITABLE_BY_ALL) & WRITABLE_BY_ALL)
      guard(`every user can reach ${printable(path)}, which needs to be a file with SocketMode=0600 or 0660`);
    listener.address = { socket: path };
    return listener;
  }

  /** `failed` hears of connections that could not be accepted. */
  start(accept: (socket: Socket) => void, failed: (error: Error) => void): void {
    this.#accept = accept;
    this.#server.on('error', failed).ref();
    for (const socket of this.#early.splice(0)) if (!socket.destroyed) accept(socket.ref());
  }

  /** Whether a new client would find us. Somebody may have removed or replaced the socket's file. */
  get isReachable(): boolean {
    if (!this.#server.listening || !this.#file) return this.#server.listening;
    const { path, stats } = this.#file;
    const now = orElse(() => lstatSync(path));
    return now?.ino === stats.ino && now.dev === stats.dev;
  }

  close(): void {
    if (!this.#server.listening) return;
    // A file that cannot be removed is stale, and the next server replaces it.
    if (this.#file && this.isReachable) orElse(() => rmSync(this.#file!.path));
    this.#server.close();
  }
}

/** Throws unless a socket can be made there. True if that means replacing one whose server is gone. */
export async function checkSocketPath(path: string): Promise<boolean> {
  const place = { image: printable(path) };
  if (Buffer.byteLength(path) > LONGEST_PATH)
    throw misuse(`${place.image}: a socket's whole path may have at most ${LONGEST_PATH} bytes`);
  let stats: Stats | undefined;
  try {
    statSync(dirname(path));
    stats = lstatSync(path, { throwIfNoEntry: false });
  } catch (error) {
    throw explain(error, { image: printable(dirname(path)) });
  }
  if (!stats) return false;
  if (!stats.isSocket()) throw new VdmountError('EEXIST', 'this exists and is no socket, so it stays', place);
  const probe = connect(path);
  const failure = await once(probe, 'connect').then(
    () => void probe.destroy(),
    (error: unknown) => error,
  );
  if (hasCode(failure, 'ECONNREFUSED', 'ENOENT')) return true;
  if (hasCode(failure, 'EACCES')) throw explain(failure, place);
  throw new VdmountError('EADDRINUSE', 'a server is listening on this socket', place);
}
