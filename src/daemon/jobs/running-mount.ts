// A running mount, for a command that names its mountpoint in place of an image.
import { Semaphore } from 'async-mutex';
import type { StoredChecksum } from '../../disk/checksums.js';
import type { Disk } from '../../disk/disk.js';
import { joinAll, settlesWithin } from '../../disk/io.js';
import type { OpenLayer } from '../../open/chain.js';
import type { Session } from '../../open/session.js';
import { privacyOf } from '../../sources/privacy.js';
import { JobConnection } from './connection.js';
import {
  LONGEST_READ,
  MOST_READS,
  type ArgumentOf,
  type Call,
  type Description,
  type Readable,
  type ResultOf,
} from './protocol.js';

/** How long a command waits for the mount to drop what it kept. The mount does so in any case. */
const END_PATIENCE_MS = 5000;

export interface MountedLayer extends Pick<Description, 'uuid' | 'baseStamp'> {
  layer: OpenLayer;
}

export class RunningMount {
  readonly #reads = new Semaphore(MOST_READS);

  private constructor(
    private readonly session: Session,
    readonly connection: JobConnection,
    readonly label: string,
  ) {}

  /** `socket` is the control socket of the process that serves it, and `disk` a place among those of a set. */
  static async connect(
    session: Session,
    socket: string,
    label: string,
    disk?: number,
  ): Promise<RunningMount> {
    const connection = new JobConnection(socket, label, disk);
    await connection.accepted;
    return new RunningMount(session, connection, label);
  }

  /** A call that an interrupt gives up. */
  call<C extends Call>(call: C, argument: ArgumentOf<C>, into?: Buffer): Promise<ResultOf<C>> {
    return this.connection.call(call, argument, this.session.signal, into);
  }

  /** The mount's chain, read through the mount. Its files count as inputs of the session. */
  async open(): Promise<MountedLayer> {
    const {
      chain,
      sources,
      incomplete = [],
      ownerOnly = true,
      listsChecksums,
      uuid,
      baseStamp,
    } = await this.call('describe', {});
    for (const [label, source] of sources) this.session.sources.set(label, source);
    privacyOf(this.session).ownerOnly ||= ownerOnly;
    for (const message of incomplete) this.session.log.warn({ incomplete: true }, message);
    const layer = chain.reduceRight<OpenLayer | undefined>(
      (parent, { size, fileSize, files, ...facts }, depth) => ({
        ...facts,
        parent,
        files: files && new Map(files),
        disk: this.#disk({ depth, part: 'disk' }, size),
        file: this.#disk({ depth, part: 'file' }, fileSize),
        checksums: listsChecksums ? () => this.#checksums(depth) : undefined,
      }),
      undefined,
    )!;
    return { layer, uuid, baseStamp };
  }

  async end(failure?: string): Promise<void> {
    await settlesWithin(
      END_PATIENCE_MS,
      this.connection.call('end', { failure }).catch(() => {}),
    );
    this.connection.close();
  }

  async #checksums(depth: number): Promise<StoredChecksum[]> {
    // Checksums that have one source share a pass over it.
    const sources: Disk[] = [];
    return (await this.call('checksums', { depth })).map(({ length, ranges, source, ...stored }, index) => {
      if (length !== undefined)
        return { ...stored, length, compute: () => this.call('computeChecksum', { depth, index }) };
      if (!source) return { ...stored, ranges: ranges && (() => ranges) };
      const { checksum, size } = source;
      sources[checksum] ??= this.#disk({ depth, part: 'file', checksum }, size);
      return { ...stored, ranges: ranges && (() => ranges), source: sources[checksum] };
    });
  }

  #disk(readable: Readable, size: number): Disk {
    const call = this.call.bind(this);
    return {
      size,
      read: (into, offset) => {
        const reads: Promise<void>[] = [];
        for (let done = 0; done < into.length; done += LONGEST_READ) {
          const part = into.subarray(done, done + LONGEST_READ);
          reads.push(
            this.#reads.runExclusive(() =>
              call('read', { ...readable, offset: offset + done, length: part.length }, part),
            ),
          );
        }
        return joinAll(reads);
      },
      async *extents(offset, length) {
        for (const end = offset + length; offset < end;) {
          for (const extent of await call('extents', { ...readable, offset, length: end - offset })) {
            offset += extent.length;
            yield extent;
          }
        }
      },
      close: async () => {},
    };
  }
}
