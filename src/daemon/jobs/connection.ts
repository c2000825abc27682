// A command's end of a job's connection.
import { connect, type Socket } from 'node:net';
import { allocate } from '../../disk/buffers.js';
import { explain, VdmountError } from '../../base/error.js';
import { KiB, MiB } from '../../base/units.js';
import { PROTOCOL } from '../control/socket.js';
import type { ArgumentOf, Call, Reply, ResultOf } from './protocol.js';

const RECEIVE_BUFFER = 512 * KiB;
const LONGEST_LINE = 64 * MiB;
const NEWLINE = 10;

interface Pending {
  resolve(result: unknown): void;
  reject(error: unknown): void;
  /** Where a read's bytes go. */
  into?: Buffer;
}

export class JobConnection {
  /** Why no further call can succeed. */
  failure?: VdmountError;
  /** Resolves once the mount has taken the job on. */
  readonly accepted: Promise<unknown>;
  readonly #socket: Socket;
  readonly #pending = new Map<number, Pending>();
  #lastId = 0;
  #line: Buffer[] = [];
  #lineLength = 0;
  /** The read whose bytes are arriving. */
  #body?: { id: number; length: number; done: number };

  /** Errors that name no image name `label`. `disk` is a place among those of a set. */
  constructor(
    path: string,
    private readonly label: string,
    disk?: number,
  ) {
    const buffer = allocate(RECEIVE_BUFFER);
    const callback = (count: number): boolean => {
      try {
        this.#receive(buffer.subarray(0, count));
      } catch (error) {
        this.close(explain(error, { image: label }));
      }
      return true;
    };
    this.#socket = connect({ path, onread: { buffer, callback } })
      .on('error', () => {})
      .on('close', () =>
        this.#fail(new VdmountError('EIO', 'the mount ended during the job', { image: label })),
      );
    this.accepted = new Promise((resolve, reject) => this.#pending.set(0, { resolve, reject }));
    this.#socket.write(`${JSON.stringify({ version: PROTOCOL, command: 'job', disk })}\n`);
  }

  /** With `signal`, the call is given up when that is aborted, and `into` is left alone from then on. */
  call<C extends Call>(
    call: C,
    argument: ArgumentOf<C>,
    signal?: AbortSignal,
    into?: Buffer,
  ): Promise<ResultOf<C>> {
    const id = ++this.#lastId;
    const abort = (): void => this.#settle(id)?.reject(signal!.reason);
    return new Promise<ResultOf<C>>((resolve, reject) => {
      signal?.throwIfAborted();
      if (this.failure) throw this.failure;
      this.#pending.set(id, { resolve, reject, into });
      signal?.addEventListener('abort', abort);
      this.#socket.write(`${JSON.stringify({ id, call, argument })}\n`);
    }).finally(() => signal?.removeEventListener('abort', abort));
  }

  close(reason = new VdmountError('ECANCELED', 'the job has ended')): void {
    this.#fail(reason);
    this.#socket.destroy();
  }

  #settle(id: number): Pending | undefined {
    const pending = this.#pending.get(id);
    this.#pending.delete(id);
    return pending;
  }

  #fail(reason: VdmountError): void {
    this.failure ??= reason;
    for (const id of [...this.#pending.keys()]) this.#settle(id)!.reject(this.failure);
  }

  #receive(bytes: Buffer): void {
    for (let at = 0; at < bytes.length;) {
      const body = this.#body;
      if (body) {
        const count = Math.min(bytes.length - at, body.length - body.done);
        const into = this.#pending.get(body.id)?.into;
        if (into) bytes.copy(into, body.done, at, at + count);
        at += count;
        if ((body.done += count) < body.length) continue;
        this.#body = undefined;
        this.#settle(body.id)?.resolve(undefined);
        continue;
      }
      const end = bytes.indexOf(NEWLINE, at) + 1;
      const part = Buffer.from(bytes.subarray(at, (at = end || bytes.length)));
      this.#line.push(part);
      if ((this.#lineLength += part.length) > LONGEST_LINE)
        throw new VdmountError('EPROTO', "the mount's reply is too long");
      if (!end) continue;
      this.#lineLength = 0;
      this.#take(JSON.parse(Buffer.concat(this.#line.splice(0)).toString()) as Reply);
    }
  }

  /** The first line is the control socket's answer, which like a cancellation has no id. */
  #take({ id, result, error, length }: Reply): void {
    const failure =
      error && new VdmountError(error.code, error.reason, { ...error, image: error.image ?? this.label });
    if (failure) return id === undefined ? this.#fail(failure) : this.#settle(id)?.reject(failure);
    const pending = this.#pending.get(id ?? 0);
    if (pending && length !== pending.into?.length)
      throw new VdmountError('EPROTO', "the mount's reply has the wrong length");
    if (length) this.#body = { id: id!, length, done: 0 };
    else this.#settle(id ?? 0)?.resolve(result);
  }
}
