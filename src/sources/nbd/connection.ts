// One connection to an export, with any number of requests in flight.
import { explain, VdmountError } from '../../base/error.js';
import type { NbdServer } from '../location.js';
import { alarmAt, awakeNow } from '../remote/awake.js';
import { LEAST_RATE, TransientError } from '../remote/object.js';
import { handshake, type Terms, type Wanted } from './handshake.js';
import { COMMAND, COMMAND_FLAG, EXPORT_FLAG, MAGIC, REQUEST } from './layout.js';
import { replyParser, type Pending, type Request } from './replies.js';
import { Wire } from './wire.js';

/** Stalls are counted in checks, not by the clock, so that our own busy loop never looks like one. */
const CHECKS_PER_STALL = 4;
/** How many stalls long a request may wait while others are answered, and a write or flush at all. */
const STALLS_PER_REQUEST = 10;

export interface ConnectOptions extends Wanted {
  /** How long the handshake may take, and the server may be silent while it owes an answer. */
  stallMs: number;
  /** On a stall, fail the reads but keep the connection: there is no other to be had. */
  patient?: boolean;
  /** Have each read answered in one chunk. Otherwise qemu-nbd hangs up when a read fails. */
  unfragmented?: boolean;
}

interface Waiting extends Pending {
  cookie: number;
  /** Checks since it was sent. */
  age: number;
  /** A write is not over while the socket still holds its payload, even if the server has answered. */
  sending?: boolean;
  answered?: boolean;
  /** Unset once the caller has its answer. */
  settle?: (error?: unknown) => void;
}

function requestHeader({ command, offset, length }: Request, cookie: number, flags = 0): Buffer {
  const fields = { magic: MAGIC.request, flags, command, cookie, offset, length };
  return REQUEST.write(Buffer.allocUnsafe(REQUEST.size), fields);
}

const isQuery = ({ command }: Request): boolean =>
  command === COMMAND.read || command === COMMAND.blockStatus;

function stalled(ms: number): VdmountError {
  return new TransientError('ETIMEDOUT', `the NBD server has not answered for ${ms / 1000} s`);
}

export class Connection {
  readonly #pending = new Map<number, Waiting>();
  /** Told whenever bytes arrive. Replies share one stream, so each is progress for all. */
  readonly heartbeats = new Set<(arrived: number) => void>();
  #lastCookie = 0;
  /** How many checks behind the least rate the server is, since its last whole answer. */
  #quiet = 0;
  #timer?: NodeJS.Timeout;

  constructor(
    private readonly wire: Wire,
    readonly terms: Terms,
    private readonly options: ConnectOptions,
  ) {
    const feed = replyParser(terms, {
      find: (cookie) => this.#pending.get(cookie),
      finish: (cookie) => this.#finish(cookie),
    });
    const onData = (bytes: Buffer): void => {
      const earned = ((bytes.length / LEAST_RATE) * CHECKS_PER_STALL) / options.stallMs;
      this.#quiet = Math.max(0, this.#quiet - earned);
      for (const beat of this.heartbeats) beat(bytes.length);
      try {
        feed(bytes);
      } catch (error) {
        wire.close(explain(error));
      }
    };
    wire.stream(onData, (failure) => {
      clearInterval(this.#timer);
      for (const request of this.#pending.values()) request.settle?.(failure);
      this.#pending.clear();
    });
  }

  /** Why the connection has ended, if it has. */
  get failure(): VdmountError | undefined {
    return this.wire.failure;
  }

  /** A read or a block status request. If it is aborted, its reply is still received, and dropped. */
  query(request: Request, signal?: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const abort = (): void => waiting.settle?.(signal!.reason);
      const waiting = this.#submit(request, (error) => {
        signal?.removeEventListener('abort', abort);
        if (error === undefined) resolve();
        else reject(error);
      });
      signal?.addEventListener('abort', abort);
    });
  }

  /** A write, a zeroing or a flush. */
  change(request: Request, payload?: Buffer): Promise<void> {
    return new Promise((resolve, reject) => {
      const waiting = this.#submit(request, (error) => (error ? reject(error) : resolve()));
      if (!payload) return;
      waiting.sending = true;
      this.wire.send(payload, () => {
        waiting.sending = false;
        if (waiting.answered) this.#finish(waiting.cookie);
      });
    });
  }

  close(reason: VdmountError = new VdmountError('EIO', 'the NBD connection is closed')): void {
    this.wire.close(reason, requestHeader({ command: COMMAND.disconnect, offset: 0, length: 0 }, 0));
  }

  #submit(request: Request, onSettled: (error?: unknown) => void): Waiting {
    if (this.failure) throw this.failure;
    const settle = (error?: unknown): void => {
      waiting.into = waiting.settle = undefined;
      onSettled(error);
    };
    const cookie = ++this.#lastCookie;
    const waiting: Waiting = { ...request, cookie, age: 0, covered: [], errorChunks: 0, quiet: 0, settle };
    if (this.#pending.size === 0) this.#quiet = 0;
    this.#pending.set(cookie, waiting);
    const whole =
      request.command === COMMAND.read &&
      this.options.unfragmented &&
      this.terms.flags & EXPORT_FLAG.dontFragment;
    this.wire.send(requestHeader(request, cookie, whole ? COMMAND_FLAG.dontFragment : 0));
    this.#timer ??= setInterval(() => this.#check(), this.options.stallMs / CHECKS_PER_STALL).unref();
    return waiting;
  }

  #finish(cookie: number): void {
    const request = this.#pending.get(cookie);
    this.#quiet = 0;
    if (request) request.answered = true;
    if (!request || request.sending) return;
    const { settle, error } = request;
    this.#pending.delete(cookie);
    settle?.(error);
    // A server that is shutting down waits for its clients to leave.
    if (error?.code === 'ECONNRESET') this.close(error);
  }

  #check(): void {
    const { stallMs, patient } = this.options;
    if (this.#pending.size === 0) {
      clearInterval(this.#timer);
      this.#timer = undefined;
      return;
    }
    this.#quiet++;
    const requests = [...this.#pending.values()];
    // Reads may be queued behind a flush, which is silent for as long as the server's disk needs.
    const silent = this.#quiet > CHECKS_PER_STALL && requests.every(isQuery);
    for (const request of requests) {
      const overdue = ++request.quiet > CHECKS_PER_STALL * STALLS_PER_REQUEST;
      const unheard = ++request.age > CHECKS_PER_STALL && silent;
      if (!overdue && !unheard) continue;
      const error = stalled(overdue ? stallMs * STALLS_PER_REQUEST : stallMs);
      if (patient && isQuery(request)) request.settle?.(error);
      else return this.wire.close(error);
    }
  }
}

export async function openConnection(
  server: NbdServer,
  options: ConnectOptions,
  signal: AbortSignal,
): Promise<Connection> {
  signal.throwIfAborted();
  const wire = new Wire(server);
  const due = awakeNow() + options.stallMs;
  const cancelAlarm = alarmAt(
    () => due,
    () => wire.close(stalled(options.stallMs)),
  );
  const abort = (): void => wire.close(explain(signal.reason));
  signal.addEventListener('abort', abort);
  try {
    return new Connection(wire, await handshake(wire, options), options);
  } catch (error) {
    wire.close(explain(error));
    throw error;
  } finally {
    cancelAlarm();
    signal.removeEventListener('abort', abort);
  }
}
