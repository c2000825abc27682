// The byte stream under an NBD connection: awaited piece by piece in the handshake, pushed afterwards.
import { connect, isIP, Socket, type OnReadOpts } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import { allocate } from '../../disk/buffers.js';
import { explain, hasCode, VdmountError } from '../../base/error.js';
import { KiB, MiB } from '../../base/units.js';
import type { NbdServer } from '../location.js';
import { dial, TCP_SETTINGS, unreachable } from '../remote/network.js';
import { TransientError } from '../remote/object.js';

const RECEIVE_BUFFER = 512 * KiB;
const MAX_BACKLOG = MiB;
const GOODBYE_MS = 1000;
const REFUSING_ALERT = /alert (certificate|handshake|bad cert|unknown (ca|psk)|illegal|decrypt)/;

/** Shared by all connections: each consumes what it received before the next one reads. */
let received: Buffer | undefined;

export function protocolViolation(what: string): VdmountError {
  return new VdmountError('EPROTO', `the NBD server broke the protocol: ${what}`);
}

function networkError(error: Error): VdmountError {
  const known = unreachable(error, 'the NBD server');
  if (known) return known;
  const { code, reason } = explain(error);
  const message = `the connection to the NBD server failed: ${reason}`;
  if (code === 'EACCES') return new VdmountError(code, message);
  // A missing socket is a server that is down, not an image that is missing.
  return new TransientError(code === 'ENOENT' ? 'ECONNREFUSED' : code, message, { cause: error });
}

export class Wire {
  /** Why the stream has ended. */
  failure?: VdmountError;
  #socket: Socket;
  #backlog = Buffer.alloc(0);
  #corked = false;
  #onData = (bytes: Buffer): void => this.#keep(bytes);
  #onChange = (): void => {};
  readonly #dialling = new AbortController();

  constructor(private readonly peer: NbdServer) {
    const buffer = (received ??= allocate(RECEIVE_BUFFER));
    const callback = (length: number): boolean => {
      this.#onData(buffer.subarray(0, length));
      return true;
    };
    const onread = { buffer, callback };
    // The server speaks first, so nothing is sent while the socket is a placeholder.
    this.#socket = 'socket' in peer ? connect({ path: peer.socket, onread }) : new Socket();
    if ('host' in peer) void this.#dial(peer, onread);
    this.#watch(networkError);
  }

  /** The next `length` bytes. One call at a time, and none after `stream`. */
  async read(length: number): Promise<Buffer> {
    await this.#until(() => this.#backlog.length >= length);
    const bytes = this.#backlog.subarray(0, length);
    this.#backlog = this.#backlog.subarray(length);
    return bytes;
  }

  /** From now on hands over bytes as they come. They are valid only during the call. */
  stream(onData: (bytes: Buffer) => void, onFailure: (failure: VdmountError) => void): void {
    this.#onData = onData;
    this.#onChange = () => onFailure(this.failure!);
    if (this.failure) onFailure(this.failure);
    else if (this.#backlog.length > 0) onData(this.#backlog);
  }

  /** What is sent in one turn of the event loop leaves in one system call. */
  send(bytes: Buffer, onSent?: () => void): void {
    if (!this.#corked) {
      const socket = this.#socket;
      this.#corked = true;
      socket.cork();
      process.nextTick(() => {
        this.#corked = false;
        socket.uncork();
      });
    }
    this.#socket.write(bytes, onSent);
  }

  async startTls(options: ConnectionOptions): Promise<void> {
    const tls = await import('node:tls');
    if (this.failure) throw this.failure;
    // Such bytes would later pass for ones that came encrypted.
    if (this.#backlog.length > 0) throw protocolViolation('it sent plain text after agreeing to TLS');
    const host = options.host ?? ('host' in this.peer ? this.peer.host : 'localhost');
    let secure = false;
    this.#socket.removeAllListeners('close');
    this.#socket = tls.connect(
      { ...options, socket: this.#socket, host, servername: isIP(host) ? undefined : host },
      () => {
        secure = true;
        this.#onChange();
      },
    );
    let isHeard = false;
    this.#socket.once('data', () => (isHeard = true)).on('data', (bytes: Buffer) => this.#onData(bytes));
    // In TLS 1.3 a server turns a client down only after the client has finished, and may just hang up.
    const turnedDown = (reason: string): VdmountError =>
      new VdmountError(
        'ECONNABORTED',
        `TLS with the NBD server failed: ${reason}. It may need the right --nbd-certificates or --nbd-psk`,
      );
    this.#socket.on('close', () => secure && !isHeard && this.close(turnedDown('it hung up')));
    this.#watch((error) => {
      const { library, reason = error.message } = error as { library?: string; reason?: string };
      if (!isHeard && (secure || REFUSING_ALERT.test(reason))) return turnedDown(reason);
      if (secure || hasCode(error, 'ECONNRESET', 'EPIPE', 'ETIMEDOUT')) return networkError(error);
      const advice = library ? '' : '. To trust a private authority, pass --ca-file';
      return new VdmountError('EACCES', `TLS with the NBD server failed: ${reason}${advice}`);
    });
    await this.#until(() => secure);
  }

  /** Ends the stream at once, or once a last message has left. */
  close(failure: VdmountError, goodbye?: Buffer): void {
    if (this.failure) return;
    this.failure = failure;
    this.#dialling.abort(failure);
    this.#onData = () => {};
    const socket = this.#socket;
    // Anything still queued is a caller's buffer, which must not be used once its request has failed.
    if (goodbye && socket.writableLength === 0) {
      socket.end(goodbye, () => socket.destroy());
      setTimeout(() => socket.destroy(), GOODBYE_MS).unref();
    } else {
      socket.destroy();
    }
    this.#onChange();
  }

  async #dial({ host, port }: { host: string; port: number }, onread: OnReadOpts): Promise<void> {
    const open = (address: string): Socket => connect({ ...TCP_SETTINGS, host: address, port, onread });
    try {
      this.#socket = await dial(host, open, this.#dialling.signal);
      if (this.failure) this.#socket.destroy();
      this.#watch(networkError);
    } catch (error) {
      this.close(networkError(error as Error));
    }
  }

  #watch(classify: (error: Error) => VdmountError): void {
    this.#socket
      .on('error', (error) => this.close(classify(error)))
      .on('close', () =>
        this.close(new TransientError('ECONNRESET', 'the NBD server closed the connection')),
      );
  }

  #keep(bytes: Buffer): void {
    if (this.#backlog.length > MAX_BACKLOG) return this.close(protocolViolation('it floods the handshake'));
    this.#backlog = Buffer.concat([this.#backlog, bytes]);
    this.#onChange();
  }

  async #until(ready: () => boolean): Promise<void> {
    while (!ready()) {
      if (this.failure) throw this.failure;
      await new Promise<void>((resolve) => (this.#onChange = resolve));
    }
  }
}
