// What each request of one connection does to its disk, and what it is answered.
import { explain, type ErrorCode } from '../../../base/error.js';
import { MiB } from '../../../base/units.js';
import { withBuffer } from '../../../disk/buffers.js';
import type { WritableDisk } from '../../../disk/disk.js';
import { pause, writeZeros } from '../../../disk/io.js';
import { COMMAND, COMMAND_FLAG, DESCRIPTOR, ERROR } from '../layout.js';
import { sendDirectly } from './direct.js';
import { MAX_DESCRIPTORS, MAX_PAYLOAD, type Action, type MetaContext, type Witness } from './export.js';
import type { Agreement } from './handshake.js';
import {
  contentChunk,
  emptyChunk,
  errorChunk,
  simpleReply,
  sparseReply,
  statusChunk,
  type Request,
} from './messages.js';

/** Long work is done in steps, between which others get their turn. */
const STEP = MiB;
const { forceUnitAccess, noHole, dontFragment, onlyOne, fastZero } = COMMAND_FLAG;

/** By command. `flags` are those that it takes besides FUA, which all do. */
const RULES: Record<number, { action: Action; flags: number; changes?: boolean } | undefined> = {
  [COMMAND.read]: { action: 'read', flags: dontFragment },
  [COMMAND.cache]: { action: 'read', flags: 0 },
  [COMMAND.blockStatus]: { action: 'seek', flags: onlyOne },
  [COMMAND.write]: { action: 'write', flags: 0, changes: true },
  [COMMAND.writeZeroes]: { action: 'zero', flags: noHole | fastZero, changes: true },
  [COMMAND.trim]: { action: 'zero', flags: 0, changes: true },
  [COMMAND.flush]: { action: 'sync', flags: 0 },
};

/** The protocol has few codes, and one for every kind of lack of room. */
const WIRE_CODES: Partial<Record<ErrorCode, number>> = {
  ...ERROR,
  EDQUOT: ERROR.ENOSPC,
  EFBIG: ERROR.ENOSPC,
  EROFS: ERROR.EPERM,
};

export class Commands {
  #hasChanged = false;

  constructor(
    private readonly agreed: Agreement,
    private readonly witness: Witness,
    /** Whether nobody is left to hear the answers. */
    private readonly isAbandoned: () => boolean,
  ) {}

  /** The reply, if the request cannot be meant or is not allowed. */
  refusalOf(request: Request): Buffer | undefined {
    const { command, flags, offset, length } = request;
    const { export: served, structured, contexts } = this.agreed;
    const rule = RULES[command];
    if (!rule) return this.#error(request, 'EINVAL', 'the command is unknown');
    if (flags & ~(rule.flags | forceUnitAccess))
      return this.#error(request, 'EINVAL', 'the command does not take these flags');
    if (command === COMMAND.flush) return undefined;
    if (rule.changes && !served.writable) return this.#error(request, 'EPERM', 'the export is read-only');
    if (offset + length > served.disk.size) {
      const code = rule.changes && command !== COMMAND.trim ? 'ENOSPC' : 'EINVAL';
      return this.#error(request, code, 'the request reaches past the end of the disk');
    }
    if (command === COMMAND.read && length > MAX_PAYLOAD)
      return this.#error(request, structured ? 'EOVERFLOW' : 'EINVAL', 'the read is too long');
    if (command === COMMAND.blockStatus && (contexts.length === 0 || length === 0))
      return this.#error(request, 'EINVAL', 'block status needs a context and a length');
    if (flags & fastZero && (flags & noHole || !served.zeroesQuickly))
      return this.#error(request, 'ENOTSUP', 'these zeros would have to be written');
    return undefined;
  }

  /** How much memory it takes to answer a request that was not refused. */
  memoryFor({ command, length }: Request): number {
    if (command === COMMAND.read || command === COMMAND.write) return length;
    if (command === COMMAND.cache) return Math.min(length, STEP);
    return command === COMMAND.blockStatus
      ? this.agreed.contexts.length * MAX_DESCRIPTORS * DESCRIPTOR.size
      : 0;
  }

  /** Answers a read on the spot, if its bytes are at hand. See `sendDirectly`. */
  readDirectly(request: Request, socket: number): ReturnType<typeof sendDirectly> {
    const { export: served, structured } = this.agreed;
    const header = (): Buffer =>
      structured ? contentChunk(request, 0, request.length) : simpleReply(request);
    try {
      const rest = sendDirectly(socket, served.disk, request, header);
      if (rest) this.witness.counters.bytesRead += request.length;
      return rest;
    } catch (error) {
      this.witness.failed(error, 'read', served.name, request.offset);
      throw error;
    }
  }

  /** Resolves to the reply, and never rejects. `data` is a write's payload, or a read's buffer, unless that is empty. */
  async run(request: Request, data?: Buffer): Promise<Buffer[]> {
    const { command, flags, offset } = request;
    const { export: served, structured } = this.agreed;
    try {
      if (command === COMMAND.read) {
        if (!data) return [structured ? emptyChunk(request) : simpleReply(request)];
        await served.disk.read(data, offset);
        this.witness.counters.bytesRead += data.length;
        if (!structured) return [simpleReply(request), data];
        return flags & dontFragment
          ? [contentChunk(request, 0, data.length), data]
          : sparseReply(request, data);
      }
      if (command === COMMAND.blockStatus) return await this.#status(request);
      if (command === COMMAND.cache) await this.#cache(request);
      else if (served.writable) {
        this.#hasChanged ||= command !== COMMAND.flush;
        if (data) {
          await served.writable.write(data, offset);
          this.witness.counters.bytesWritten += data.length;
        } else if (command !== COMMAND.flush) await this.#zero(served.writable, request);
        if (command === COMMAND.flush || flags & forceUnitAccess) await served.writable.flush();
      }
      return [simpleReply(request)];
    } catch (error) {
      const code = this.witness.failed(error, RULES[command]!.action, served.name, offset);
      return [this.#error(request, code, explain(error).reason)];
    }
  }

  /** For when the client has gone: makes durable whatever it has written. */
  async settle(): Promise<void> {
    const { writable, name } = this.agreed.export;
    if (this.#hasChanged)
      await writable!.flush().catch((error: unknown) => this.witness.failed(error, 'sync', name));
  }

  #error(request: Request, code: ErrorCode, message: string): Buffer {
    const number = WIRE_CODES[code] ?? ERROR.EIO;
    return this.agreed.structured ? errorChunk(request, number, message) : simpleReply(request, number);
  }

  async #inSteps(
    { offset, length }: Request,
    step: (at: number, length: number) => Promise<void>,
  ): Promise<void> {
    for (let done = 0; done < length && !this.isAbandoned(); done += STEP) {
      await step(offset + done, Math.min(STEP, length - done));
      await pause();
    }
  }

  #cache(request: Request): Promise<void> {
    const { disk } = this.agreed.export;
    return this.#inSteps(request, (at, length) => withBuffer(length, (scratch) => disk.read(scratch, at)));
  }

  async #zero(disk: WritableDisk, request: Request): Promise<void> {
    const { command, flags, offset, length } = request;
    if (length === 0) return;
    if (flags & noHole) return this.#inSteps(request, (at, count) => writeZeros(disk, at, count));
    if (this.agreed.export.zeroesQuickly) return disk.zero(offset, length);
    if (command !== COMMAND.trim) return this.#inSteps(request, (at, count) => disk.zero(at, count));
  }

  async #status(request: Request): Promise<Buffer[]> {
    const { contexts } = this.agreed;
    const chunks: Buffer[] = [];
    for (const [index, context] of contexts.entries())
      chunks.push(
        statusChunk(request, index, index === contexts.length - 1, await rangesOf(context, request)),
      );
    return chunks;
  }
}

/** From the request's start, with neighbours of one state joined. They may end before the request does. */
async function rangesOf(
  context: MetaContext,
  { flags, offset, length }: Request,
): Promise<{ length: number; state: number }[]> {
  const most = flags & onlyOne ? 1 : MAX_DESCRIPTORS;
  const ranges: { length: number; state: number }[] = [];
  for await (const range of context(offset, length)) {
    const last = ranges.at(-1);
    if (last?.state === range.state) last.length += range.length;
    else if (ranges.length === most) break;
    else ranges.push({ ...range });
  }
  await pause();
  return ranges;
}
