// The files that an image consists of, and their digests as they are stored.
import type { Disk } from '../../../disk/disk.js';
import type { OpenLayer } from '../../../open/chain.js';
import type { Session } from '../../../open/session.js';
import { folderAround } from '../../../open/surroundings.js';
import { openSource } from '../../../sources/index.js';
import {
  describe,
  fileNameOf,
  parseLocation,
  resolvePath,
  type Location,
} from '../../../sources/location.js';
import { HashPass, Ring, type Advance } from '../../checksums/pass.js';
import { HashThreads } from '../../checksums/threads.js';

export interface ImageFile {
  label: string;
  name: string;
  size: number;
  /** Of a local file. */
  path?: string;
  /** The caller closes what it returns. */
  open(): Promise<Disk>;
}

/** By algorithm, in lower-case hex. */
export type Digests = Record<string, string>;

/** The file that was named comes first. */
export function filesOf(session: Session, { location, files }: OpenLayer): ImageFile[] {
  // The session has opened and locked each of them already.
  const reopen = (place: Location) => () => openSource(place, session, { devices: true, lock: false });
  return [...(files ?? [])].flatMap(([label, { size }]): ImageFile[] => {
    const path = session.sources.get(label)?.path;
    const place =
      path === undefined ? label === describe(location) && location : ({ kind: 'file', path } as const);
    if (place) return [{ label, size, path, name: fileNameOf(place), open: reopen(place) }];
    // A label has no credentials, so a server's other files are found from the first, as they were before.
    const name = fileNameOf(parseLocation(label));
    const open = (): Promise<Disk> => folderAround(session, { location }).sibling(name);
    return describe(resolvePath(name, location)) === label ? [{ label, size, name, open }] : [];
  });
}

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
