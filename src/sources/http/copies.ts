// Mirrors, and the nodes behind a load balancer, give one file different ETags and dates. Samples tell
// whether they hold the same content. A request cannot choose its node, so each sample counts for the
// copy that happened to answer it, and a copy is read from only once it has matched every sample.
import { createHash } from 'node:crypto';
import { alignDown, KiB } from '../../base/units.js';
import { ChangedError, otherCopy } from '../remote/object.js';
import type { Head } from './head.js';
import { stampOf, validatorsOf, type VersionCheck } from './validators.js';

const SAMPLES = 8;
const SAMPLE_SIZE = 8 * KiB;
/** Against a server that makes up a tag for each reply. */
const MOST_COPIES = 256;
/** Of comparing, in one attempt at a read. */
const MOST_ROUNDS = 16;

export type ReadRange = (into: Buffer, offset: number, version: VersionCheck) => Promise<void>;

const NOT_COMPARED = otherCopy();

const digest = (data: Buffer | string): string => createHash('sha256').update(data).digest('base64url');
const copyOf = (head: Head): string => stampOf(validatorsOf(head));

export class Copies {
  /** The first and last bytes, and some between. */
  readonly #offsets: number[];
  /** For each offset, the digest of the first answer. */
  readonly #expected = new Map<number, string>();
  /** For each copy, the offsets at which it has yet to match. */
  readonly #unmatched = new Map<string, Set<number>>();
  readonly #different = new Set<string>();

  constructor(
    private readonly size: number,
    /** False if the user has limited the connections. */
    private readonly inParallel: boolean,
  ) {
    const last = Math.max(0, size - SAMPLE_SIZE);
    const spread = Array.from({ length: SAMPLES - 1 }, (_, n) => alignDown((last / (SAMPLES - 1)) * n, KiB));
    this.#offsets = [...new Set([...spread, last])];
  }

  /** Takes the samples that others are compared with, and returns their digest. */
  async sample(read: ReadRange, version?: VersionCheck): Promise<string> {
    await this.#compare(read, this.#offsets, version);
    if (this.#expected.size < this.#offsets.length) throw otherCopy();
    return digest(this.#offsets.map((offset) => this.#expected.get(offset)).join());
  }

  /** Runs `attempt` until a copy that has matched answers it. `read` fetches samples meanwhile. */
  async fromMatching(attempt: (version: VersionCheck) => Promise<void>, read: ReadRange): Promise<void> {
    for (let round = 0; round < MOST_ROUNDS; round++) {
      let unmatched = new Set<number>();
      const check = (head: Head): void => {
        const copy = copyOf(head);
        if (this.#different.has(copy)) throw new ChangedError('its content differs');
        unmatched = this.#unmatchedOf(copy);
        if (unmatched.size > 0) throw NOT_COMPARED;
      };
      try {
        return await attempt({ preconditions: {}, check });
      } catch (error) {
        if (error !== NOT_COMPARED) throw error;
      }
      await this.#compare(read, [...unmatched]);
    }
    throw otherCopy();
  }

  #unmatchedOf(copy: string): Set<number> {
    const offsets = this.#unmatched.get(copy) ?? new Set(this.#offsets);
    if (this.#unmatched.size < MOST_COPIES) this.#unmatched.set(copy, offsets);
    return offsets;
  }

  async #compare(read: ReadRange, offsets: number[], version?: VersionCheck): Promise<void> {
    const compareAt = (offset: number): Promise<void> => this.#compareAt(read, offset, version);
    const results = this.inParallel ? await Promise.allSettled(offsets.map(compareAt)) : [];
    // A server may refuse several requests at once, and yet answer each alone.
    for (const [index, offset] of offsets.entries()) {
      if (results[index]?.status !== 'fulfilled') await compareAt(offset);
    }
  }

  async #compareAt(read: ReadRange, offset: number, version?: VersionCheck): Promise<void> {
    const bytes = Buffer.alloc(Math.min(SAMPLE_SIZE, this.size));
    const answered = new Set<string>();
    await read(bytes, offset, {
      preconditions: version?.preconditions ?? {},
      check(head) {
        version?.check(head);
        answered.add(copyOf(head));
      },
    });
    // A sample that came in pieces from several copies proves nothing of any one.
    if (answered.size !== 1) return;
    const [copy = ''] = answered;
    const found = digest(bytes);
    if (!this.#expected.has(offset)) this.#expected.set(offset, found);
    if (this.#expected.get(offset) === found) this.#unmatchedOf(copy).delete(offset);
    else if (this.#different.size < MOST_COPIES) this.#different.add(copy);
  }
}
