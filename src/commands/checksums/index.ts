// Computes stored checksums, and any other digest of the disk, with one pass over each source.
import type { FileChecksum } from '../../disk/checksums.js';
import type { Disk } from '../../disk/disk.js';
import type { Session } from '../../open/session.js';
import type { Offered } from './offers.js';
import { HashPass, Ring, type Advance } from './pass.js';
import { HashThreads } from './threads.js';

export interface CheckedChecksum {
  /** The image that stores it: the one that was named, or one of its parents. */
  image: string;
  /** What it covers. */
  name: string;
  algorithm: string;
  stored: string;
  computed: string;
  matches: boolean;
}

export class ChecksumCheck {
  /** The pass over the disk that the command reads. The command drives it, and may add digests to it. */
  readonly ofDisk: HashPass;
  /** How many bytes `readOthers` goes through. */
  readonly extraLength: number = 0;
  readonly #threads = new HashThreads();
  /** The other sources are read one after another. */
  readonly #ring = new Ring();
  readonly #others: (() => Promise<void>)[] = [];
  readonly #digests: (() => Promise<string>)[] = [];

  /** `disk` has the bytes of `sameAsDisk`, which is what the offers know it by. */
  constructor(
    session: Session,
    private readonly offers: Offered[],
    { disk, sameAsDisk = disk }: { disk: Disk; sameAsDisk?: Disk },
    private readonly advance: Advance,
  ) {
    session.defer(() => this.#threads.close());
    this.ofDisk = new HashPass(disk, this.#threads, new Ring(), advance);
    const passes = new Map([[sameAsDisk, this.ofDisk]]);
    for (const { layer, checksum } of offers) {
      if ('length' in checksum) {
        let digest: string;
        this.extraLength += checksum.length;
        this.#others.push(async () => {
          digest = await ('compute' in checksum ? checksum.compute(advance) : this.#hashFile(checksum));
        });
        this.#digests.push(async () => digest);
        continue;
      }
      const source = checksum.source ?? layer.disk;
      if (!passes.has(source)) {
        const pass = this.#passOver(source);
        passes.set(source, pass);
        this.extraLength += source.size;
        this.#others.push(() => pass.finish());
      }
      this.#digests.push(passes.get(source)!.add(checksum.algorithm, checksum.ranges?.()));
    }
  }

  /** Reads whatever the checksums cover besides the disk. It may run beside the pass over that. */
  async readOthers(): Promise<void> {
    for (const read of this.#others) await read();
  }

  /** One for each offer, once everything has been read. */
  results(): Promise<CheckedChecksum[]> {
    return Promise.all(
      this.offers.map(async ({ layer, checksum: { name, algorithm, stored } }, index) => {
        const computed = await this.#digests[index]!();
        return { image: layer.label, name, algorithm, stored, computed, matches: computed === stored };
      }),
    );
  }

  #passOver(source: Disk): HashPass {
    return new HashPass(source, this.#threads, this.#ring, this.advance);
  }

  async #hashFile({ open, algorithm }: FileChecksum): Promise<string> {
    const file = await open();
    const pass = this.#passOver(file);
    const digest = pass.add(algorithm);
    await pass.finish().finally(() => file.close());
    return digest();
  }
}
