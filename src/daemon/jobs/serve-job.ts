// The mount's end of one job's connection: its requests, its record, and its end.
import type { Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { Mutex, Semaphore } from 'async-mutex';
import { withBuffer } from '../../disk/buffers.js';
import type { Disk, Extent } from '../../disk/disk.js';
import { explain, unsupported, VdmountError } from '../../base/error.js';
import { settlesWithin } from '../../disk/io.js';
import { printable } from '../../base/text.js';
import { answerLine } from '../control/socket.js';
import { JobWork } from './job-work.js';
import type { Jobs } from './jobs.js';
import { Pace } from './pace.js';
import {
  LONGEST_READ,
  MOST_READS,
  type ArgumentOf,
  type JobFacts,
  type JobReport,
  type Reply,
  type Request,
} from './protocol.js';

/** Bounds on one answer to `extents`, during which the guest may have to wait. */
const MOST_EXTENTS = 512;
const EXTENTS_MS = 2;
/** How long the last message may take to reach a command that has stopped reading. */
const FAREWELL_MS = 200;

function errorFields(thrown: unknown): Reply['error'] {
  const { code, reason, image, offset } = explain(thrown);
  return { code, reason, image, offset };
}

async function firstExtents(disk: Disk, offset: number, length: number): Promise<Extent[]> {
  const extents: Extent[] = [];
  const deadline = performance.now() + EXTENTS_MS;
  for await (const extent of disk.extents(offset, length)) {
    if (extents.push(extent) === MOST_EXTENTS || performance.now() > deadline) break;
  }
  return extents;
}

export class Job {
  report?: JobReport;
  /** Resolves once the connection has ended, and nothing of the job is left. */
  readonly gone: Promise<void>;
  readonly #abort = new AbortController();
  readonly #work: JobWork;
  readonly #pace: Pace;
  /** Everything but reads is done in order, and is never cut off halfway. */
  readonly #steps = new Mutex();
  readonly #reads = new Semaphore(MOST_READS);
  #ending?: Promise<void>;

  constructor(
    private readonly socket: Socket,
    private readonly jobs: Jobs,
  ) {
    this.#work = new JobWork(jobs, this.#abort.signal, (error) => void this.cancel(error));
    this.#pace = new Pace(jobs.image.session.counters);
    createInterface({ input: socket })
      .on('error', () => {})
      .on('line', (line) => void this.#answer(line).catch(() => socket.destroy()));
    socket.write(answerLine({}));
    this.gone = new Promise((resolve) => socket.once('close', resolve))
      .then(() => this.#end('the command was killed, or lost its connection'))
      .then(() => this.#reads.runExclusive(() => {}, MOST_READS));
  }

  /** Tells the command why, and drops all that was kept for it. */
  cancel(reason: VdmountError): Promise<void> {
    if (!this.#ending) void this.#send({ error: errorFields(reason) });
    return this.#end(reason.message);
  }

  async hangUp(): Promise<void> {
    await settlesWithin(FAREWELL_MS, new Promise<void>((resolve) => this.socket.end(resolve)));
    this.socket.destroy();
    await this.gone;
  }

  #send(reply: Reply, bytes?: Buffer): Promise<unknown> {
    const { socket } = this;
    return new Promise((resolve) => {
      socket.cork();
      socket.write(`${JSON.stringify({ ...reply, length: bytes?.length })}\n`, bytes ? undefined : resolve);
      if (bytes) socket.write(bytes, resolve);
      socket.uncork();
    });
  }

  async #answer(line: string): Promise<void> {
    const request = JSON.parse(line) as Request;
    const { id, call, argument } = request;
    try {
      if (call === 'read' || call === 'extents') {
        await this.#reads.runExclusive(() => this.#pace.run(() => this.#read(request)));
      } else if (call === 'end') {
        await this.#end((argument as ArgumentOf<'end'>).failure);
        await this.#send({ id });
      } else {
        await this.#send({ id, result: await this.#steps.runExclusive(() => this.#step(request)) });
      }
    } catch (error) {
      await this.#send({ id, error: errorFields(error) });
    }
  }

  async #read({ id, call, argument }: Request): Promise<unknown> {
    this.#abort.signal.throwIfAborted();
    const { offset, length, ...readable } = argument as ArgumentOf<'read'>;
    const disk = this.#work.diskOf(readable);
    const whole = [offset, length].every((value) => Number.isSafeInteger(value) && value >= 0);
    if (!whole || offset + length > disk.size || (call === 'read' && length > LONGEST_READ))
      throw new VdmountError('EINVAL', `cannot read ${length} bytes at ${offset}`);
    if (call === 'extents') return this.#send({ id, result: await firstExtents(disk, offset, length) });
    return withBuffer(length, async (bytes) => {
      await disk.read(bytes, offset);
      if (this.report) this.report.bytesRead += length;
      await this.#send({ id }, bytes);
    });
  }

  #step({ call, argument }: Request): unknown {
    this.#abort.signal.throwIfAborted();
    if (call === 'begin') return this.#begin(argument as JobFacts);
    const { calls } = this.#work;
    if (!Object.hasOwn(calls, call))
      throw unsupported('the vdmount that serves this mount cannot do this; unmount it and mount it again');
    return (calls[call as keyof typeof calls] as (argument: unknown) => unknown)(argument);
  }

  #begin({ command, pid, uid, sudo, targets }: JobFacts): void {
    const job = { command, pid, uid, sudo, targets, disk: this.jobs.image.file };
    this.report = { ...job, since: new Date().toISOString(), bytesRead: 0 };
    this.jobs.image.session.log.info(
      { event: 'job-start', job },
      printable(`${command} began, in process ${pid}`),
    );
  }

  #end(failure?: string): Promise<void> {
    this.#abort.abort(new VdmountError('ECANCELED', failure ?? 'the job has ended'));
    return (this.#ending ??= this.#steps.runExclusive(async () => {
      const { log } = this.jobs.image.session;
      await this.#work.close().catch((error: unknown) => log.error({}, explain(error).message));
      const { report: job } = this;
      this.report = undefined;
      if (!job) return;
      const message = `${job.command} ${failure === undefined ? 'is done' : `failed: ${failure}`}`;
      log[failure === undefined ? 'info' : 'warn']({ event: 'job-end', job, failure }, printable(message));
    }));
  }
}
