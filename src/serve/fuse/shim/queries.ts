// Reads and seeks. They change nothing, so they can wait for memory, and their caller can give up.
import { constants } from 'node:os';
import { borrow, capacityOf, giveBack } from '../../../disk/buffers.js';
import { KiB, MiB } from '../../../base/units.js';
import { errnoOf } from '../../faults.js';
import type { Files } from '../files.js';
import type { File } from '../tree.js';
import type { Splicer } from './splicer.js';

const SMALL_READ = 128 * KiB;
const LARGE_READS_BYTES = 8 * MiB;
const SMALL_READS_BYTES = 4 * MiB;

/** Programs do not expect EINTR from a disk, so a signal ends only a read that stays stuck this long. */
const STUCK_MS = 500;

export interface Replies {
  value(slot: number, value: number): void;
  data(slot: number, data: Buffer): void;
}

interface Query {
  readonly slot: number;
  readonly file: File;
  readonly offset: number;
  readonly length: number;
}

/** Small reads have memory of their own, so stuck read-ahead does not hold them up. */
interface Lane {
  room: number;
  readonly waiting: Set<Query>;
}

export class Queries {
  /** By slot. A query that was answered early is gone from here, but keeps its buffer. */
  readonly #unanswered: (Query | undefined)[] = [];
  readonly #small: Lane = { room: SMALL_READS_BYTES, waiting: new Set() };
  readonly #large: Lane = { room: LARGE_READS_BYTES, waiting: new Set() };

  constructor(
    private readonly files: Files,
    private readonly replies: Replies,
    private readonly splicer: Splicer,
  ) {}

  read(slot: number, file: File, offset: number, asked: number): void {
    const query = { slot, file, offset, length: this.files.readable(file, offset, asked) };
    if (this.splicer.answers(slot, file, offset, query.length)) return;
    this.#unanswered[slot] = query;
    const lane = this.#laneOf(query);
    if (lane.room > 0) this.#start(query, lane);
    else lane.waiting.add(query);
  }

  seek(slot: number, file: File, offset: number, whence: number): void {
    const query = { slot, file, offset, length: 0 };
    this.#unanswered[slot] = query;
    const answer = (value: number): void => this.#answer(query, value);
    this.files.seek(file, offset, whence).then(answer, (error) => answer(errnoOf(error)));
  }

  interrupt(slot: number): void {
    const query = this.#unanswered[slot];
    if (query) setTimeout(() => this.#abandon(query, -constants.errno.EINTR), STUCK_MS).unref();
  }

  abandonAll(): void {
    for (const query of this.#unanswered) if (query) this.#abandon(query, -constants.errno.EIO);
  }

  #laneOf({ length }: Query): Lane {
    return length > SMALL_READ ? this.#large : this.#small;
  }

  #start(query: Query, lane: Lane): void {
    const buffer = borrow(query.length);
    const cost = capacityOf(query.length);
    lane.room -= cost;
    const finish = (error?: unknown): void => {
      this.#answer(query, error ? errnoOf(error) : buffer);
      giveBack(buffer);
      lane.room += cost;
      if (lane.waiting.size > 0) this.#startWaiting(lane);
    };
    this.files.read(query.file, buffer, query.offset).then(finish, finish);
  }

  #startWaiting(lane: Lane): void {
    for (const query of lane.waiting) {
      if (lane.room <= 0) return;
      lane.waiting.delete(query);
      this.#start(query, lane);
    }
  }

  #abandon(query: Query, errno: number): void {
    this.#laneOf(query).waiting.delete(query);
    this.#answer(query, errno);
  }

  #answer(query: Query, result: Buffer | number): void {
    if (this.#unanswered[query.slot] !== query) return;
    this.#unanswered[query.slot] = undefined;
    if (typeof result === 'number') this.replies.value(query.slot, result);
    else this.replies.data(query.slot, result);
  }
}
