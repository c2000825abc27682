// The volumes of one image. Those of a split set are numbered. A striped set names its other volumes only by
// URN, so they are searched for.
import { readOnly } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, explain, hasCode, unsupported } from '../../base/error.js';
import { decodeText, printable } from '../../base/text.js';
import { KiB } from '../../base/units.js';
import type { Opener } from '../format.js';
import { asPath } from '../parent-paths.js';
import { Graph } from './graph.js';
import { bevyName, MAX_TURTLE_SIZE, MAX_VOLUMES_SEARCHED, TURTLE, VERSION } from './layout.js';
import { numberedLike, partsLike } from './names.js';
import { VOLUME_NAME } from './probe.js';
import { ZipVolume, type Segment } from './volume.js';

export const LOGICAL =
  'this is a logical AFF4-L container, which holds files and no disk: open it with pyaff4';

const PEEK_BYTES = 64 * KiB;
/** On a server, a split set ends where so many parts in a row are missing. */
const PARTS_AHEAD = 2;

async function readStatements(volume: ZipVolume, graph: Graph): Promise<void> {
  const turtle = await volume.bytes(TURTLE, MAX_TURTLE_SIZE);
  if (turtle) await graph.add(decodeText(turtle.subarray(0, turtle.findLastIndex(Boolean) + 1)));
}

export class VolumeSet {
  readonly graph = new Graph();
  readonly volumes: ZipVolume[] = [];
  /** The lines of the first volume's `version.txt`. */
  readonly version = new Map<string, string>();
  /** Why files that may belong to the set did not open. */
  readonly failures: string[] = [];
  /** The files that have been opened, or tried, by name. Not all need belong to the set. */
  readonly #neighbours = new Map<string, ZipVolume | undefined>();
  readonly #files = new Map<string, Disk>();
  /** The first part of a split set that was not found, and whether a later one was. */
  missingPart?: string;
  hasGap = false;
  isSplit = false;
  #sourceFailed = false;
  #peeks = 0;

  static async open(opener: Opener): Promise<VolumeSet> {
    const set = new VolumeSet(opener);
    const first = await ZipVolume.open(opener.file, opener.name);
    for (const line of decodeText((await first.bytes(VERSION, 4 * KiB)) ?? Buffer.alloc(0)).split(/[\r\n]/)) {
      const [, key, value] = /^\s*(\w+)\s*=(.*)$/.exec(line) ?? [];
      if (key) set.version.set(key, value!.trim());
    }
    const [major = '1', minor] = [set.version.get('major'), set.version.get('minor')];
    if (Number(major) > 1) throw unsupported(`version ${printable(major)} of AFF4 is not supported`);
    if (!first.has(TURTLE))
      throw damaged(`it has no ${TURTLE}, which is written last: its acquisition may not have finished`);
    // Version 1.1 came with logical images, whose lists of files pass any limit.
    if (minor === '1' && first.sizeOf(TURTLE)! > MAX_TURTLE_SIZE) throw unsupported(LOGICAL);
    await set.#add(first);
    await set.#addParts();
    return set;
  }

  private constructor(private readonly opener: Opener) {
    this.#neighbours.set(opener.name, undefined);
    this.#files.set(opener.name, opener.file);
  }

  async #add(volume: ZipVolume): Promise<void> {
    await readStatements(volume, this.graph);
    this.volumes.push(volume);
  }

  /** Whether the stream has bevies, and only the size that it was begun with. */
  isUnfinished(urn: string): boolean {
    return this.graph.count(urn, 'size') === 0 && Boolean(this.sizeOf(bevyName(urn, 0)));
  }

  /** Each part repeats the statements of those before it, which shows that it belongs. */
  async #addPart(name: string): Promise<boolean> {
    const volume = await this.#openNeighbour(name);
    this.#neighbours.set(name, volume);
    if (!volume || this.volumes.some(({ urn }) => urn && urn === volume.urn)) return false;
    const added = await this.#unlessDamaged(name, async () => {
      const statements = new Graph();
      await readStatements(volume, statements);
      if (this.graph.overlaps(statements)) await this.#add(volume);
      return this.volumes.includes(volume);
    });
    return added ?? false;
  }

  async #addParts(): Promise<void> {
    const { opener, graph } = this;
    const listed = await opener.list();
    const { first, styles } = partsLike(opener.name);
    const goesOn = first !== opener.name || graph.ofType('ImageStream').some((urn) => this.isUnfinished(urn));
    // A server is asked only if there is a sign of more, or of a writer that splits.
    if (!listed && !goesOn && !graph.ofType('Image').some((urn) => graph.value(urn, 'original_filename')))
      return;
    for (const nameOf of styles) {
      let missing: string | undefined;
      for (let number = 0, misses = 0; number < MAX_VOLUMES_SEARCHED && misses < PARTS_AHEAD; number++) {
        const name = number === 0 ? first : nameOf(number);
        const isNew = !this.#neighbours.has(name) && (listed?.includes(name) ?? true);
        const isThere = isNew ? await this.#addPart(name) : this.volumes.some((one) => one.name === name);
        this.hasGap ||= isThere && missing !== undefined;
        if (!isThere) missing ??= name;
        misses = isThere || listed ? 0 : misses + 1;
      }
      this.isSplit = this.volumes.length > 1;
      if (this.isSplit || !this.missingPart) this.missingPart = missing;
      if (this.isSplit) return;
    }
  }

  /** A statement may give a segment another name than its URN. */
  #nameOf(urn: string): string {
    return this.graph.value(urn, 'fileName') ?? urn;
  }

  volumeWith(urn: string): ZipVolume | undefined {
    return this.volumes.find((volume) => volume.has(this.#nameOf(urn)));
  }

  sizeOf(urn: string): number | undefined {
    return this.volumeWith(urn)?.sizeOf(this.#nameOf(urn));
  }

  async segment(urn: string): Promise<Segment | undefined> {
    return this.volumeWith(urn)?.segment(this.#nameOf(urn));
  }

  /** A segment that is a stream of its own, and so may be as large as a disk. */
  async wholeStream(urn: string): Promise<Segment | undefined> {
    const [volume, { unpacking }] = [this.volumeWith(urn), this.opener];
    const file = this.#files.get(volume?.name ?? '')!;
    return volume?.segment(this.#nameOf(urn), unpacking && (() => unpacking(file)));
  }

  /**
   * Adds volumes from beside the first, until `lacking` names no more segments of `stream`. A volume belongs
   * if it holds one of them, or if a statement says that the stream is stored in it.
   */
  async search(stream: string, lacking: () => string[]): Promise<void> {
    const { opener } = this;
    const isOpen = (urn?: string): boolean => this.volumes.some((volume) => urn && volume.urn === urn);
    const wanted = this.graph.values(stream, 'stored').filter((urn) => !isOpen(urn));
    const ids = [stream, ...wanted].map((urn) => urn.replace(/^aff4:\/\//, '').split('/')[0]!);
    const numbered = numberedLike(opener.name);
    const listed = (await opener.list())?.filter((name) => VOLUME_NAME.test(name)).sort();
    const names = listed ? [...numbered.filter((name) => listed.includes(name)), ...listed] : numbered;
    for (const name of new Set(names)) {
      const segments = lacking();
      if (segments.length === 0) return;
      if (!this.#neighbours.has(name)) {
        if (++this.#peeks > MAX_VOLUMES_SEARCHED) return;
        // Other evidence in the folder is only glanced at, so that it does not count as an input.
        const ends = await Promise.all(
          (['start', 'end'] as const).map((side) => opener.peek(asPath(name), PEEK_BYTES, side)),
        );
        const mentioned = ends.some((bytes) => ids.some((id) => bytes?.includes(id)));
        if (!mentioned && !(ends.includes(undefined) && numbered.includes(name))) continue;
        this.#neighbours.set(name, await this.#openNeighbour(name));
      }
      const volume = this.#neighbours.get(name);
      if (!volume || this.volumes.includes(volume) || isOpen(volume.urn)) continue;
      if (wanted.includes(volume.urn!) || segments.some((segment) => volume.has(segment)))
        await this.#unlessDamaged(name, () => this.#add(volume));
    }
  }

  async #openNeighbour(name: string): Promise<ZipVolume | undefined> {
    let file: Disk;
    try {
      file = await this.opener.sibling(asPath(name));
    } catch (error) {
      if (!hasCode(error, 'ENOENT', 'EACCES')) throw error;
      // A bucket denies access to what it does not have.
      if (hasCode(error, 'EACCES') && this.opener.file.stats) this.failures.push(explain(error).message);
      return undefined;
    }
    this.#files.set(name, file);
    const read: Disk['read'] = (into, offset) =>
      file.read(into, offset).catch((error: unknown) => {
        this.#sourceFailed = true;
        throw error;
      });
    return this.#unlessDamaged(name, () => ZipVolume.open({ ...readOnly(file), read }, name));
  }

  /** A source that fails says nothing about the volume, and must not be taken for its loss. */
  async #unlessDamaged<T>(name: string, work: () => Promise<T>): Promise<T | undefined> {
    try {
      return await work();
    } catch (error) {
      if (this.#sourceFailed) throw error;
      this.failures.push(`${printable(name)}: ${explain(error).reason}`);
      return undefined;
    }
  }
}
