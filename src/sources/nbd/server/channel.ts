// The byte stream between the server and one client. Bytes are taken in only while a buffer is waiting for them, so a
// client that sends too much fills its own socket and not our memory.
import { Socket, type SocketConstructorOpts } from 'node:net';
import type { Duplex } from 'node:stream';
import { VdmountError } from '../../../base/error.js';
import { KiB, MiB } from '../../../base/units.js';
import { allocate } from '../../../disk/buffers.js';
import { nativeSocket } from '../../../native/socket.js';
import { REQUEST } from '../layout.js';

const RECEIVE_BUFFER = 128 * KiB;
/** From this size on, a payload is received where it belongs. That costs a system call, and saves a copy. */
const LARGE = 32 * KiB;
/** TCP's grows by itself. A unix socket's holds less than one large reply, so the two ends would take turns. */
const UNIX_SEND_BUFFER = MiB;
const NOTHING: Buffer = Buffer.alloc(0);

/** Shared by all connections: each consumes or copies what it received before the next one reads. */
let received: Buffer | undefined;

/** Takes a stream over, and resolves to the encrypted one once the client has proved who it is. */
export type StartTls = (plain: Duplex) => Promise<Duplex>;

export function clientFault(what: string): VdmountError {
  return new VdmountError('EPROTO', what);
}

export class Channel {
  /** Why we hung up, if it was for a fault. */
  fault?: unknown;
  isClosed = false;
  /** Whether more bytes had arrived behind those that were last handed out. */
  hasMore = false;
  /** Called once no more bytes will come for the buffer that is waiting. It may be called again. */
  onEnd = (): void => {};
  #socket: Duplex;
  /** Of a socket that carries plain text. */
  #descriptor?: number;
  #wanted?: Buffer;
  #filled = 0;
  #onFilled = (): void => {};
  #wasLarge = false;
  /** What has arrived and is not yet wanted. The socket is paused while there is any. */
  #kept = NOTHING;
  #isDelivering = false;
  #hasEnded = false;
  #outgoing: Buffer[] = [];
  #outgoingBytes = 0;
  #onSent: (() => void)[] = [];

  /** A socket must have been accepted with `pauseOnConnect`. */
  constructor(accepted: Duplex) {
    this.#socket = accepted instanceof Socket ? this.#adopt(accepted) : this.#listenTo(accepted);
    this.#watch();
  }

  /** How many bytes the kernel has yet to take. */
  get backlog(): number {
    return this.#outgoingBytes + this.#socket.writableLength;
  }

  /** The socket itself, while what is written to it would come next in the stream. */
  get idleDescriptor(): number | undefined {
    return this.backlog > 0 || this.#socket.destroyed ? undefined : this.#descriptor;
  }

  /** Fills `into`, which is not empty, with the next bytes, and then calls `then`. One call at a time. */
  expect(into: Buffer, then: () => void): void {
    this.#wanted = into;
    this.#filled = 0;
    this.#onFilled = then;
    if (this.#isDelivering) return;
    if (this.#kept.length > 0) this.#deliver(this.#kept, this.#kept.length);
    if (this.#kept.length === 0) this.#socket.resume();
    this.#checkEnd();
  }

  read(length: number): Promise<Buffer> {
    const bytes = Buffer.alloc(length);
    return new Promise((resolve, reject) => {
      if (length === 0) return resolve(bytes);
      this.onEnd = () => reject(this.fault ?? new VdmountError('ECONNRESET', 'the client has gone'));
      this.expect(bytes, () => resolve(bytes));
    });
  }

  /** What is sent in one turn of the event loop leaves in one system call. `then` is called even if that fails. */
  send(parts: Buffer[], then: () => void): void {
    if (this.#onSent.push(then) === 1) process.nextTick(this.#flush);
    for (const part of parts) {
      this.#outgoing.push(part);
      this.#outgoingBytes += part.length;
    }
  }

  write(bytes: Buffer): Promise<void> {
    return new Promise((resolve) => this.send([bytes], resolve));
  }

  /** Sends `agreement` as the last plain text. */
  async startTls(agreement: Buffer, start: StartTls): Promise<void> {
    // Such bytes would later pass for ones that came encrypted.
    if (this.#kept.length > 0) throw clientFault('it sent plain text after asking for TLS');
    const plain = this.#socket.pause();
    this.#descriptor = undefined;
    await this.write(agreement);
    this.#socket = this.#listenTo(await start(plain));
    this.#watch();
    if (this.isClosed) this.#socket.destroy();
  }

  /** Hangs up at once. From then on nothing touches the buffer that was waiting. */
  close(fault?: unknown): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.fault = fault;
    this.#kept = NOTHING;
    this.#wanted = undefined;
    this.#socket.destroy();
    this.onEnd();
  }

  /** Node reads into a caller's buffers only for a socket that the caller makes, so the handle moves to a new one. */
  #adopt(accepted: Socket): Socket {
    const shared = (received ??= allocate(RECEIVE_BUFFER));
    const headerOnly = shared.subarray(0, REQUEST.size);
    const onread = {
      buffer: (): Buffer => {
        const wanted = this.#wanted;
        if (wanted && wanted.length >= LARGE) return wanted.subarray(this.#filled);
        return this.#wasLarge ? headerOnly : shared;
      },
      callback: (length: number, bytes: Buffer): boolean => {
        if (bytes === shared || bytes === headerOnly) this.#deliver(bytes, length);
        else this.#deliver(NOTHING, 0, length);
        return true;
      },
    };
    const holder = accepted as Socket & { _handle: { fd: number } | null };
    this.#descriptor = holder._handle!.fd;
    if (accepted.remoteAddress === undefined) nativeSocket.setSendBuffer(this.#descriptor, UNIX_SEND_BUFFER);
    const options = { handle: holder._handle, onread, allowHalfOpen: true };
    holder._handle = null;
    accepted.destroy();
    return new Socket(options as SocketConstructorOpts);
  }

  #listenTo(stream: Duplex): Duplex {
    stream.allowHalfOpen = true;
    return stream.on('data', (bytes: Buffer) => this.#deliver(bytes, bytes.length));
  }

  #watch(): void {
    this.#socket
      .on('error', () => this.close())
      .on('close', () => this.close())
      .on('end', () => {
        this.#hasEnded = true;
        this.#checkEnd();
      });
  }

  #checkEnd(): void {
    if (this.isClosed || (this.#hasEnded && this.#wanted)) this.onEnd();
  }

  /** Hands out the first `length` of `bytes`. `inPlace` more were received straight into the waiting buffer. */
  #deliver(bytes: Buffer, length: number, inPlace = 0): void {
    let used = 0;
    this.#filled += inPlace;
    this.#isDelivering = true;
    for (let wanted = this.#wanted; wanted; wanted = this.#wanted) {
      const count = Math.min(length - used, wanted.length - this.#filled);
      if (count > 0) bytes.copy(wanted, this.#filled, used, used + count);
      used += count;
      this.#filled += count;
      if (this.#filled < wanted.length) break;
      this.#wanted = undefined;
      this.hasMore = used < length;
      this.#wasLarge = wanted.length >= LARGE;
      this.#onFilled();
    }
    this.#isDelivering = false;
    if (used === length || this.isClosed) this.#kept = NOTHING;
    else {
      const rest = bytes.subarray(used, length);
      this.#kept = bytes === this.#kept ? rest : Buffer.from(rest);
      this.#socket.pause();
    }
  }

  readonly #flush = (): void => {
    const [socket, parts, callbacks] = [this.#socket, this.#outgoing, this.#onSent];
    [this.#outgoing, this.#onSent, this.#outgoingBytes] = [[], [], 0];
    const last = parts.pop()!;
    socket.cork();
    for (const part of parts) socket.write(part);
    socket.write(last, () => {
      for (const callback of callbacks) callback();
    });
    socket.uncork();
  };
}
