// The files whose names differ from one part's only in the counter, in a folder or on a server.
import type { Disk } from '../../disk/disk.js';
import { damaged, hasCode } from '../../base/error.js';
import { printable } from '../../base/text.js';
import type { Neighbours } from '../opener.js';
import { isWebPage } from '../text-files.js';
import { sampleOf } from '../../disk/sample.js';
import { counterIn, nameWith, type PartName } from './names.js';

export interface SplitPart {
  name: string;
  file: Disk;
}

export class Family {
  /** What a server last answered for a part, if that was not a plain "there is none". */
  unclearAnswer?: string;
  readonly #listed?: Map<string, string[]>;

  constructor(
    private readonly opener: Neighbours,
    private readonly first: PartName,
    /** The size of the first part. */
    private readonly partSize: number,
    names?: string[],
  ) {
    if (!names) return;
    this.#listed = new Map();
    for (const name of names.toSorted()) {
      const counter = counterIn(name, first);
      if (counter) this.#listed.set(counter, [...(this.#listed.get(counter) ?? []), name]);
    }
  }

  /** Nothing where the folder cannot be listed. */
  get counters(): string[] | undefined {
    return this.#listed && [...this.#listed.keys()];
  }

  /** The first of these that exists. A server is asked for both letter cases, unless that is not worth it. */
  async find(
    counters: string[],
    { bothCases = true } = {},
  ): Promise<(SplitPart & { counter: string }) | undefined> {
    for (const counter of counters) {
      const part = await (this.#listed
        ? this.#open(this.#listed.get(counter))
        : this.#ask(counter, bothCases));
      if (part) return { ...part, counter };
    }
    return undefined;
  }

  async #open([name, twin]: string[] = []): Promise<SplitPart | undefined> {
    if (name === undefined) return undefined;
    if (twin) throw damaged(`${printable(`${name} and ${twin}`)} claim to be the same part`);
    const part = { name, file: await this.opener.sibling(name) };
    if (await this.#isWebPage(part))
      throw damaged(`the part ${printable(name)} is a web page: download it again`);
    return part;
  }

  async #ask(counter: string, bothCases: boolean): Promise<SplitPart | undefined> {
    const { first } = this;
    for (const name of new Set([
      nameWith(first, counter),
      nameWith(first, counter, first.upper !== bothCases),
    ])) {
      try {
        const part = { name, file: await this.opener.sibling(name) };
        if (!(await this.#isWebPage(part))) return part;
        this.unclearAnswer = `the server sent a web page for ${printable(name)}`;
      } catch (error) {
        // S3 answers 403 for an absent key, unless the bucket may be listed.
        if (hasCode(error, 'EACCES')) this.unclearAnswer = `the server denied access to ${printable(name)}`;
        else if (!hasCode(error, 'ENOENT')) throw error;
      }
    }
    return undefined;
  }

  /** Some servers answer every name, and some people save the answer. */
  async #isWebPage({ name, file }: SplitPart): Promise<boolean> {
    return file.size !== this.partSize && isWebPage(await sampleOf(file, name));
  }
}
