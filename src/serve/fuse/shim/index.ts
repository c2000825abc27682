// The native-shim transport: requests arrive on Node's own loop, and are answered from it.
import { constants } from 'node:fs';
import { constants as os } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  Field,
  nativeFuse as native,
  Op,
  OPEN_DIRECT_IO,
  OPEN_KEEP_CACHE,
  OPEN_PARALLEL_DIRECT_WRITES,
  type Session,
} from '../../../native/fuse.js';
import { cannotMount } from '../checks.js';
import { errnoOf, Refusal } from '../../faults.js';
import type { Handle } from '../files.js';
import { libfuseOptions } from '../options.js';
import { signal, type Connection, type Served, type Transport } from '../transport.js';
import type { File, Node } from '../tree.js';
import { Inbox } from './inbox.js';
import { nameHandlers, type Handler } from './names.js';
import { PageCache } from './page-cache.js';
import { Queries, type Replies } from './queries.js';
import { LONGEST_SPLICE, Splicer } from './splicer.js';

/** mount(2) takes a page of options, and a source of as much. */
const MAX_OPTION_BYTES = 3072;
const RETRY_MS = 10;

class ShimConnection implements Connection {
  readonly #ready = signal();
  readonly #ended = signal();
  readonly ended = this.#ended.promise;
  readonly #fields = new Float64Array(Field.Count);
  readonly #invalidations = new Set<Promise<unknown>>();
  readonly #session: Session;
  readonly #replies: Replies;
  readonly #inbox: Inbox;
  readonly #queries: Queries;
  readonly #cache: PageCache;
  readonly #handlers: Partial<Record<Op, Handler>>;
  #stopping = false;

  constructor(private readonly served: Served) {
    const { mountpoint, settings, entries, tree, files } = served;
    this.#cache = new PageCache(entries, tree, (...range) => this.#invalidate(...range));
    this.#handlers = {
      ...nameHandlers(served, this.#fields, (node) => this.#open(node)),
      [Op.Fsync]: () => files.sync(this.#handle().file),
      [Op.Release]: () => {
        this.#cache.released(this.#handle());
        files.release(this.#handle());
      },
    };
    // Over a link, a read that is split in two would cost a second round trip.
    const maxRead = served.remote ? 0 : LONGEST_SPLICE;
    const session = native.fuseMount(
      Buffer.from(`${mountpoint}\0`),
      Buffer.from(`${libfuseOptions(settings, maxRead ? [`max_read=${maxRead}`] : [], MAX_OPTION_BYTES)}\0`),
      maxRead,
      this.#fields,
      (name, newName) => this.#receive(name, newName),
    );
    if (typeof session === 'string') {
      throw cannotMount(mountpoint, 'EIO', session.trim().replaceAll('\n', '; ') || 'libfuse refused');
    }
    this.#session = session;
    this.#replies = {
      value: (slot, value) => native.fuseReply(session, slot, value),
      data: (slot, data) => native.fuseReplyData(session, slot, data),
    };
    const splicer = new Splicer(files, (slot, ranges, count) =>
      native.fuseReplyRanges(session, slot, ranges, count),
    );
    this.#queries = new Queries(files, this.#replies, splicer);
    this.#inbox = new Inbox({
      receiveInto: (memory, at) => native.fuseReceiveInto(session, memory, at),
      pause: () => native.fusePause(session),
    });
  }

  async greeted(): Promise<this> {
    await Promise.race([this.#ready.promise, this.ended]);
    return this;
  }

  writeBack(file: File): Promise<unknown> {
    return this.#invalidate(file, 0, 0);
  }

  cutOff(): void {
    if (this.#stopping) return;
    this.#stopping = true;
    // An invalidation may be waiting for a page, so requests are refused until the last has returned.
    this.#queries.abandonAll();
    this.#inbox.reopen();
    void Promise.all(this.#invalidations).then(() => {
      native.fuseClose(this.#session);
      this.#ended.resolve();
    });
  }

  #receive(name: string, newName: string): void {
    const fields = this.#fields;
    const op = fields[Field.Op] as Op;
    const slot = fields[Field.Slot]!;
    const offset = fields[Field.Offset]!;
    const length = fields[Field.Length]!;
    const flags = fields[Field.Flags]!;
    try {
      if (this.#stopping && op < Op.Interrupt) throw new Refusal('ENOTCONN');
      switch (op) {
        case Op.Read:
          return this.#queries.read(
            slot,
            this.served.files.forReading(fields[Field.Target]!, offset, length),
            offset,
            length,
          );
        case Op.Write:
          return this.#write(slot, this.#handle(), offset, length, flags);
        case Op.Fallocate:
          return this.#fallocate(slot, this.#handle(), offset, length, flags);
        case Op.Lseek:
          return this.#queries.seek(slot, this.#handle().file, offset, flags);
        case Op.Interrupt:
          return this.#queries.interrupt(slot);
        case Op.Ready:
          return this.#ready.resolve();
        case Op.Ended:
          return this.cutOff();
        default:
          return this.#answer(slot, this.#handlers[op]!(name, newName));
      }
    } catch (error) {
      this.#replies.value(slot, errnoOf(error));
    }
  }

  #answer(slot: number, answer: ReturnType<Handler>): void {
    if (answer instanceof Promise) {
      answer.then(
        (finish) => this.#answer(slot, finish?.()),
        (error) => this.#replies.value(slot, errnoOf(error)),
      );
    } else if (answer instanceof Buffer) this.#replies.data(slot, answer);
    else this.#replies.value(slot, 0);
  }

  #handle(): Handle {
    return this.served.files.handle(this.#fields[Field.Target]!);
  }

  #open(node: Node): void {
    const flags = this.#fields[Field.Flags]!;
    // Left to the kernel, O_DIRECT reads could not be interrupted, and writes would take turns.
    const direct =
      this.#cache.follows(node) && (this.served.settings.directIo || (flags & constants.O_DIRECT) !== 0);
    const handle = this.served.files.open(node, flags, direct);
    this.#fields[Field.Handle] = handle.id;
    this.#fields[Field.OpenFlags] =
      (direct ? OPEN_DIRECT_IO | OPEN_PARALLEL_DIRECT_WRITES : 0) |
      (this.#cache.opened(handle) ? OPEN_KEEP_CACHE : 0);
  }

  #write(slot: number, handle: Handle, offset: number, length: number, flags: number): void {
    const at = this.#fields[Field.Extra]!;
    const kept = this.#inbox.keep(at, length);
    const finish = (result: number): void => {
      this.#inbox.release(kept);
      this.#answerChange(slot, result, this.#cache.changed(handle, offset, length));
    };
    this.served.files.write(handle, kept.data, offset, flags).then(finish, (error) => finish(errnoOf(error)));
  }

  #fallocate(slot: number, handle: Handle, offset: number, length: number, mode: number): void {
    const finish = (error?: unknown): void =>
      this.#answerChange(slot, error ? errnoOf(error) : 0, this.#cache.changed(handle, offset, length));
    this.served.files.fallocate(handle.file, mode, offset, length).then(finish, finish);
  }

  #answerChange(slot: number, result: number, visible: Promise<unknown> | undefined): void {
    if (visible) void visible.then(() => this.#replies.value(slot, result));
    else this.#replies.value(slot, result);
  }

  async #invalidate({ ino }: File, offset: number, length: number): Promise<void> {
    while (!this.#stopping) {
      const work = native.fuseInvalidate(this.#session, ino, offset, length);
      this.#invalidations.add(work);
      const result = await work;
      this.#invalidations.delete(work);
      // Short of threads or memory, giving up would leave stale pages.
      if (result !== -os.errno.EAGAIN && result !== -os.errno.ENOMEM) return;
      await sleep(RETRY_MS);
    }
  }
}

export const transport: Transport = {
  helper: 'fusermount3',
  connect: async (served) => new ShimConnection(served).greeted(),
};
