// One connection's requests, from the handshake's end to the last reply. This decides when each may start.
//
// A change starts as soon as it has arrived. A query, whose answer takes memory, waits for the client to take the
// earlier answers. So a client that sends a batch before it reads anything is never left waiting for us.
import { KiB, MiB } from '../../../base/units.js';
import { borrow, capacityOf, giveBack } from '../../../disk/buffers.js';
import { COMMAND, REQUEST } from '../layout.js';
import type { Budget } from './budget.js';
import { clientFault, type Channel } from './channel.js';
import { Commands } from './commands.js';
import { MAX_PAYLOAD, type Witness } from './export.js';
import type { Agreement } from './handshake.js';
import { readRequest, type Request } from './messages.js';
import { Vigil } from './vigil.js';

/** Taken in and not yet answered. The next ones stay in the socket. */
const MAX_REQUESTS = 256;
/** Of the budget, one connection gets this much, or one larger request. */
const SHARE = 16 * MiB;
/** A connection that holds nothing gets this much without waiting, so others cannot bring it to a halt. */
const ALLOWANCE = 256 * KiB;
/** No query starts while so much is unsent, or was started in this turn of the loop. Replies then leave from the CPU's cache. */
const PACE = 256 * KiB;
/** Below this, a system call costs more than a copy. */
const SMALL = 64 * KiB;

const QUERIES = [COMMAND.read, COMMAND.blockStatus, COMMAND.cache];

export class Transmission {
  /** Resolves once the connection is closed, no request uses the disk, and what was written is durable. */
  readonly done: Promise<void>;
  readonly #commands: Commands;
  readonly #vigil = new Vigil();
  readonly #header = Buffer.alloc(REQUEST.size);
  readonly #queries: Request[] = [];
  /** A write whose payload has no memory yet. */
  #nextWrite?: Request;
  /** The buffer of the payload that is arriving. */
  #arriving?: Buffer;
  #isReading = false;
  #isEnding = false;
  #wasDirect = false;
  #isAdvancing = false;
  #requests = 0;
  #held = 0;
  #startedInTurn = 0;
  /** Whether a payload has arrived or a reply has left since `hasStalled` was last asked. */
  #hasMoved = true;
  #onIdle = (): void => {};

  constructor(
    private readonly channel: Channel,
    agreed: Agreement,
    private readonly budget: Budget,
    witness: Witness,
  ) {
    this.#commands = new Commands(agreed, witness, () => channel.isClosed);
    this.done = new Promise<void>((resolve) => (this.#onIdle = resolve)).then(() => {
      channel.close();
      return this.#commands.settle();
    });
    channel.onEnd = () => this.end();
    this.#advance();
  }

  /** Whether it holds memory that only its client can free, and has been that way since the last call. */
  hasStalled(): boolean {
    const waitsForClient = this.#arriving !== undefined || (this.#held > 0 && this.channel.backlog > 0);
    const stalled = waitsForClient && !this.#hasMoved;
    this.#hasMoved = !waitsForClient;
    return stalled;
  }

  /** Takes no more requests, and hangs up once those that have arrived whole are answered. */
  end(): void {
    this.#isEnding = true;
    if (this.#nextWrite) this.#requests--;
    this.#nextWrite = undefined;
    if (this.channel.isClosed) this.#requests -= this.#queries.splice(0).length;
    this.#advance();
  }

  /** Starts whatever may start. */
  readonly #advance = (): void => {
    if (this.#isAdvancing) return;
    this.#isAdvancing = true;
    while (this.#startQuery() || this.#receivePayload() || this.#receiveHeader());
    this.#isAdvancing = false;
    if (!this.#isEnding || this.#requests > (this.#arriving ? 1 : 0)) return;
    // The socket may be reading into that buffer, so it is closed first.
    this.channel.close();
    const unfinished = this.#arriving;
    this.#arriving = undefined;
    if (unfinished) this.#finish(unfinished, capacityOf(unfinished.length));
    else this.#onIdle();
  };

  #receiveHeader(): boolean {
    if (this.#isReading || this.#isEnding || this.#nextWrite || this.#requests >= MAX_REQUESTS) return false;
    this.#isReading = true;
    this.channel.expect(this.#header, this.#onHeader);
    return true;
  }

  readonly #onHeader = (): void => {
    this.#isReading = false;
    if (this.#isEnding) return;
    const request = readRequest(this.#header);
    if (!request) return this.channel.close(clientFault('it sent something that is no request'));
    const { command, length } = request;
    if (command === COMMAND.disconnect) return this.end();
    if (command === COMMAND.write && length > MAX_PAYLOAD)
      return this.channel.close(clientFault(`it sent a write of ${length} bytes`));
    this.#requests++;
    this.#vigil.end();
    if (command === COMMAND.write && length > 0) this.#nextWrite = request;
    else if (!this.#refuses(request)) {
      if (QUERIES.includes(command)) this.#queries.push(request);
      else this.#run(request, undefined, 0);
    }
    this.#advance();
  };

  #receivePayload(): boolean {
    const request = this.#nextWrite;
    if (!request) return false;
    const cost = capacityOf(request.length);
    if (!this.#reserve(cost)) return false;
    const data = (this.#arriving = borrow(request.length));
    this.#nextWrite = undefined;
    this.#isReading = true;
    this.channel.expect(data, () => {
      this.#arriving = undefined;
      this.#isReading = false;
      this.#hasMoved = true;
      if (!this.#refuses(request, data, cost)) this.#run(request, data, cost);
      this.#advance();
    });
    return true;
  }

  #startQuery(): boolean {
    const request = this.#queries[0];
    // After a direct read the next will be one too, but only into a socket that has nothing waiting.
    const mostUnsent = this.#wasDirect ? 0 : PACE;
    if (!request || this.#startedInTurn >= PACE || this.channel.backlog > mostUnsent) return false;
    const cost = capacityOf(this.#commands.memoryFor(request));
    if (!this.#reserve(cost)) return false;
    this.#queries.shift();
    const { command, length } = request;
    const isRead = command === COMMAND.read && length > 0;
    if ((this.#wasDirect = isRead && this.#readsDirectly(request, cost))) return true;
    if ((this.#startedInTurn += cost) >= PACE) setImmediate(this.#nextTurn);
    this.#run(request, isRead ? borrow(length) : undefined, cost);
    return true;
  }

  #readsDirectly(request: Request, cost: number): boolean {
    const socket = this.channel.idleDescriptor;
    // Small replies to several requests do better to leave together.
    if (socket === undefined || (cost < SMALL && (this.#requests > 1 || this.channel.hasMore))) return false;
    try {
      const rest = this.#commands.readDirectly(request, socket);
      if (!rest) return false;
      if (rest.data) this.channel.send(rest.parts, () => this.#finish(rest.data, cost));
      else this.#finish(undefined, cost);
    } catch (error) {
      // Half a reply cannot be taken back.
      this.channel.close(error);
      this.#finish(undefined, cost);
    }
    return true;
  }

  readonly #nextTurn = (): void => {
    this.#startedInTurn = 0;
    this.#advance();
  };

  /** False if the bytes cannot be had now. `#advance` is called when that may have changed. */
  #reserve(bytes: number): boolean {
    if (this.#held > 0 && this.#held + bytes > SHARE) return false;
    if (this.#held === 0 && bytes <= ALLOWANCE) this.budget.seize(bytes);
    else if (!this.budget.take(bytes, this.#advance)) return false;
    this.#held += bytes;
    return true;
  }

  #refuses(request: Request, data?: Buffer, cost = 0): boolean {
    const refusal = this.#commands.refusalOf(request);
    if (refusal) this.channel.send([refusal], () => this.#finish(data, cost));
    return refusal !== undefined;
  }

  #run(request: Request, data: Buffer | undefined, cost: number): void {
    void this.#commands
      .run(request, data)
      .then((reply) => this.channel.send(reply, () => this.#finish(data, cost)));
  }

  #finish(data: Buffer | undefined, cost: number): void {
    if (data) giveBack(data);
    this.#held -= cost;
    this.budget.give(cost);
    if (--this.#requests === 0) this.#vigil.begin();
    this.#hasMoved = true;
    this.#advance();
  }
}
