// An NBD server, less its listening socket. `vdmount serve` and the feed for QEMU both hand it their connections.
import type { Duplex } from 'node:stream';
import { explain, hasCode, VdmountError } from '../../../base/error.js';
import { silentLog, type Log } from '../../../base/report.js';
import { printable } from '../../../base/text.js';
import { MiB } from '../../../base/units.js';
import { settlesWithin } from '../../../disk/io.js';
import { Budget } from './budget.js';
import { Channel, type StartTls } from './channel.js';
import type { Export, Witness } from './export.js';
import { negotiate } from './handshake.js';
import { Transmission } from './transmission.js';

const LIMITS = {
  connections: 128,
  memory: 96 * MiB,
  handshakeMs: 30_000,
  /** A client that keeps others waiting for memory is cut off after one to two of these. */
  stallMs: 10_000,
};

const NOTE_EVERY_MS = 1000;

export interface ServerSettings extends Witness {
  /** The first is also the default one. */
  exports: Export[];
  /** If given, a client learns nothing without it. */
  startTls?: StartTls;
  log?: Log;
  limits?: Partial<typeof LIMITS>;
}

interface Client {
  channel: Channel;
  /** Absent during the handshake. */
  transmission?: Transmission;
  done?: Promise<void>;
}

export class ExportServer {
  /** Oldest first. */
  readonly #clients = new Set<Client>();
  readonly #limits: typeof LIMITS;
  readonly #budget: Budget;
  readonly #log: Log;
  #watchdog?: NodeJS.Timeout;
  #nextNote = 0;
  #unnoted = 0;

  constructor(private readonly settings: ServerSettings) {
    this.#limits = { ...LIMITS, ...settings.limits };
    this.#budget = new Budget(this.#limits.memory);
    this.#log = settings.log ?? silentLog;
  }

  /** How many connections have chosen an export. */
  get clients(): number {
    return [...this.#clients].filter(({ channel, transmission }) => transmission && !channel.isClosed).length;
  }

  /** A socket must have been accepted with `pauseOnConnect`. `peer` names it in the log. */
  accept(socket: Duplex, peer = 'a local client'): void {
    const open = [...this.#clients].filter(({ channel, transmission }) => transmission || !channel.isClosed);
    if (open.length >= this.#limits.connections) {
      // Whoever only connects, and proves nothing, must not keep the others out.
      const oldest = open.find(({ transmission }) => !transmission);
      const full = new VdmountError('EBUSY', `there are ${open.length} connections already`);
      if (oldest) oldest.channel.close(full);
      else {
        socket.destroy();
        return this.#noteHangUp(peer, full);
      }
    }
    const client: Client = { channel: new Channel(socket) };
    this.#clients.add(client);
    this.#watchdog ??= setInterval(() => this.#dropStalled(), this.#limits.stallMs).unref();
    client.done = this.#serve(client, peer).finally(() => {
      this.#clients.delete(client);
      if (this.#clients.size > 0) return;
      clearInterval(this.#watchdog);
      this.#watchdog = undefined;
    });
  }

  /** Resolves once there is no connection, no disk is in use, and what was written is durable. */
  async idle(): Promise<void> {
    while (this.#clients.size > 0) await Promise.all([...this.#clients].map(({ done }) => done));
  }

  /** Answers the requests that have arrived and hangs up, in any case after `patienceMs`. Resolves as `idle` does. */
  async close(patienceMs = 0): Promise<void> {
    for (const { channel, transmission } of this.#clients) {
      if (transmission) transmission.end();
      else channel.close();
    }
    await settlesWithin(patienceMs, this.idle());
    for (const { channel } of this.#clients) channel.close();
    await this.idle();
  }

  async #serve(client: Client, peer: string): Promise<void> {
    const { channel } = client;
    const { exports, startTls } = this.settings;
    const late = (): void => channel.close(new VdmountError('ETIMEDOUT', 'it did not finish the handshake'));
    const timer = setTimeout(late, this.#limits.handshakeMs).unref();
    const agreed = await negotiate(channel, exports, startTls).catch((error: unknown) =>
      channel.close(hasCode(error, 'ECONNRESET') ? undefined : error),
    );
    clearTimeout(timer);
    if (agreed && !channel.isClosed) {
      const fields = { peer, export: agreed.export.name };
      this.#log.info({ event: 'connect', ...fields }, `${peer} has opened ${printable(fields.export)}`);
      client.transmission = new Transmission(channel, agreed, this.#budget, this.settings);
      await client.transmission.done;
      this.#log.info({ event: 'disconnect', ...fields }, `${peer} has closed ${printable(fields.export)}`);
    }
    channel.close();
    if (channel.fault) this.#noteHangUp(peer, channel.fault);
  }

  /** Strangers can cause these, so they must not be able to fill the log. */
  #noteHangUp(peer: string, fault: unknown): void {
    if (performance.now() < this.#nextNote) return void this.#unnoted++;
    const others = this.#unnoted > 0 ? ` (and on ${this.#unnoted} more since the last such line)` : '';
    this.#log.warn({}, `hung up on ${peer}: ${explain(fault).reason}${others}`);
    [this.#nextNote, this.#unnoted] = [performance.now() + NOTE_EVERY_MS, 0];
  }

  #dropStalled(): void {
    for (const { channel, transmission } of this.#clients) {
      if (transmission?.hasStalled() && this.#budget.isShort)
        channel.close(new VdmountError('ETIMEDOUT', 'it has stalled, and holds memory that others need'));
    }
  }
}
