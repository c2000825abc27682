// The digests of an image's files as they are stored.
import type { Session } from '../../../open/session.js';
import type { ImageFile } from '../../checksums/files.js';
import { HashPass, Ring, type Advance } from '../../checksums/pass.js';
import { HashThreads } from '../../checksums/threads.js';

export type { ImageFile };

/** By algorithm, in lower-case hex. */
export type Digests = Record<string, string>;

/** Reads each file once for all the digests that are asked for together, and remembers them. */
export class FileHasher {
  readonly #threads = new HashThreads();
  readonly #ring = new Ring();

  /** `known` is by label. `expect` is told of bytes before `advance` is. */
  constructor(
    session: Session,
    private readonly known: Map<string, Digests>,
    private readonly expect: (bytes: number) => void,
    private readonly advance: Advance,
  ) {
    session.defer(() => this.#threads.close());
  }

  async digestsOf(
    { label, open }: Pick<ImageFile, 'label' | 'open'>,
    algorithms: string[],
  ): Promise<Digests> {
    const digests = { ...this.known.get(label) };
    const missing = [...new Set(algorithms)].filter((algorithm) => !digests[algorithm]);
    if (missing.length === 0) return digests;
    const file = await open();
    this.expect(file.size);
    const pass = new HashPass(file, this.#threads, this.#ring, this.advance);
    const values = missing.map((algorithm) => pass.add(algorithm));
    await pass.finish().finally(() => file.close());
    for (const [index, algorithm] of missing.entries()) digests[algorithm] = await values[index]!();
    this.known.set(label, digests);
    return digests;
  }
}
