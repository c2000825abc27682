// What a mount remembers from one time to the next: the disk's UUID, its age, and a hypervisor's changes to the container.
import { randomUUID } from 'node:crypto';
import { dirname, relative } from 'node:path';
import type { OverlayState } from '../formats/format.js';
import { HeaderFullError } from '../formats/qcow2/metadata/header-store.js';
import { withState } from '../formats/qcow2/metadata/state.js';
import type { Qcow2Writer } from '../formats/qcow2/write/writer.js';
import { writtenFiles } from '../open/backing/stamp.js';
import { noteUnwritten } from '../open/backing/unwritten.js';
import type { FileFacts, OpenLayer } from '../open/chain.js';
import type { Session } from '../open/session.js';
import type { WritableFile } from '../sources/file/writable-file.js';
import { DiskAge } from './age.js';
import { choicesOf, type DiskRequest } from './request.js';
import type { ContainerStore } from './views/view.js';

/** The views that have a CID or a modification UUID. */
const NAMING_CONTENT = ['vdi', 'vmdk', 'vmdks'];

/** A qcow2 that we write, and that lasts. */
interface WrittenQcow2 {
  writer: Qcow2Writer;
  file: WritableFile;
  opened: FileFacts;
}

async function writtenQcow2(layer: OpenLayer): Promise<WrittenQcow2 | undefined> {
  const [{ disk, file, keepState }, [opened]] = [layer, writtenFiles(layer)];
  if (!keepState || !opened) return undefined;
  const [{ Qcow2Writer }, { WritableFile }] = await Promise.all([
    import('../formats/qcow2/write/writer.js'),
    import('../sources/file/writable-file.js'),
  ]);
  return disk instanceof Qcow2Writer && file instanceof WritableFile
    ? { writer: disk, file, opened }
    : undefined;
}

export class Identity {
  /** Differs wherever the disk's content may. */
  readonly version: string;
  readonly store: ContainerStore = {
    get: (key) =>
      typeof this.#containers[key] === 'string' ? Buffer.from(this.#containers[key], 'base64') : undefined,
    set: (key, value) => {
      this.#containers[key] = value.toString('base64');
      this.#tended.add(key);
      delete this.#versions[key];
      return this.#keep({ containers: this.#containers, versions: this.#versionsToStore() });
    },
    isOutdated: (key) => this.isEphemeral || (this.#versions[key] ?? this.version) !== this.version,
  };

  readonly #containers: Record<string, string>;
  /**
   * For each container, the version of the disk that its CID or modification UUID stands for. It has none while a
   * hypervisor tends it, so that it is still right after a kill.
   */
  readonly #versions: Record<string, string>;
  /** The containers that a hypervisor has changed in this mount. */
  readonly #tended = new Set<string>();
  readonly #qcow2?: WrittenQcow2;
  #warned = false;

  private constructor(
    private readonly session: Session,
    private readonly layer: OpenLayer,
    private readonly isEphemeral: boolean,
    readonly uuid: string,
    readonly age: DiskAge,
    qcow2: WrittenQcow2 | undefined,
  ) {
    const { state } = layer;
    // The writes of an earlier such mount are gone, and nothing says whether there were any.
    this.version = isEphemeral ? randomUUID() : age.version;
    this.#containers = { ...state?.containers };
    this.#versions = { ...state?.versions };
    this.#qcow2 = qcow2;
  }

  static async of(session: Session, layer: OpenLayer, request: DiskRequest, uuid: string): Promise<Identity> {
    const { ephemeral = false, out = 'raw', overlay, addMbr } = request.options;
    const lasting = ephemeral ? layer.parent! : layer;
    // An overlay's record has the other choices, and they need not be given again to open it.
    const choices = (overlay === undefined ? choicesOf(request) : [addMbr]).filter(Boolean);
    const age = await DiskAge.of(lasting, {
      choices,
      anyCopy: session.options.assumeUnchanged,
      thorough: NAMING_CONTENT.includes(out),
    });
    return new Identity(
      session,
      layer,
      ephemeral,
      uuid,
      age,
      ephemeral ? undefined : await writtenQcow2(layer),
    );
  }

  /**
   * Stores the UUID, where the image has a place for it. An xmount cache has one of xmount's making for each
   * view, so it takes only one that is `given`. `edited` says that the image's header has been changed already.
   */
  async save({ given, edited }: { given: boolean; edited: boolean }): Promise<void> {
    const { layer, uuid } = this;
    const changes: OverlayState = {};
    if (layer.state?.uuid !== uuid && (layer.format === 'qcow2' || given)) changes.uuid = uuid;
    if (this.#qcow2 && this.#pin(this.version, (key) => !this.#tended.has(key)))
      changes.versions = this.#versionsToStore();
    const { recordProfile } = this.session.options;
    if (this.#qcow2 && recordProfile && layer.location.kind === 'file') {
      const profile = relative(dirname(layer.location.path), recordProfile);
      if (layer.state?.profile !== profile) changes.profile = profile;
    }
    if (Object.keys(changes).length > 0 || (edited && this.#qcow2)) await this.#keep(changes);
  }

  /** Ends the disk's writes, all of which must have been seen by `age`, and stores what the next mount starts from. */
  async close(): Promise<void> {
    const { written, modified } = this.age;
    if (!this.#qcow2) {
      // Without a lasting version, all that can be said is which containers have missed the writes.
      if (written && !this.isEphemeral && this.#pin('', (key) => !this.#tended.has(key)))
        await this.#keep({ versions: this.#versions });
      return;
    }
    const { writer, file, opened } = this.#qcow2;
    if (!writer.hasBegun && this.#tended.size === 0) return;
    await writer.close();
    const facts = written ? { size: file.size, modified } : opened;
    this.#pin(this.age.versionWith(facts), (key) => this.#tended.has(key));
    await this.#note({ versions: this.#versionsToStore() }, facts);
  }

  /** Gives the chosen containers this version, unless they have one. Returns whether any got it. */
  #pin(version: string, chosen: (key: string) => boolean): boolean {
    const keys = Object.keys(this.#containers).filter((key) => chosen(key) && !(key in this.#versions));
    for (const key of keys) this.#versions[key] = version;
    return keys.length > 0;
  }

  #versionsToStore(): OverlayState['versions'] {
    return Object.keys(this.#versions).length > 0 ? this.#versions : undefined;
  }

  #note(changes: OverlayState, facts: FileFacts, holds?: () => boolean): Promise<boolean> {
    const { writer, file } = this.#qcow2!;
    return noteUnwritten(
      file,
      (change) => writer.changeHeader((header) => change(withState(header, changes))),
      facts,
      holds,
    );
  }

  async #keep(changes: OverlayState): Promise<void> {
    const unwritten = (): boolean => !this.age.written;
    if (this.#qcow2 && unwritten() && (await this.#note(changes, this.#qcow2.opened, unwritten))) return;
    try {
      await this.layer.keepState?.({ ...changes, unwritten: undefined });
    } catch (error) {
      if (!(error instanceof HeaderFullError)) throw error;
      const message = `${this.layer.label} has clusters too small to keep the disk's UUID and container changes past this mount`;
      if (!this.#warned) this.session.log.warn({}, message);
      this.#warned = true;
    }
  }
}
