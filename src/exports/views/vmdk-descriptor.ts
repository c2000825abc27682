// The VMDK view's descriptor. While mounted it is a plain file that holds whatever is written to it.
// What is stored is never that text, only the values in it that differ from the computed ones, so
// every mount starts with a well-formed descriptor wherever the last one was cut off.
import { Mutex } from 'async-mutex';
import { allData, type Extent, type ResizableDisk, type WritableDisk } from '../../disk/disk.js';
import { VdmountError } from '../../base/error.js';
import { IDE_LIMITS, spanning } from '../../disk/geometry.js';
import { KiB } from '../../base/units.js';
import { NULL_GUID } from '../../base/guid.js';
import {
  formatDescriptor,
  geometryEntries,
  normalCid,
  parseDescriptor,
  valueOf,
  type Descriptor,
} from '../../formats/vmdk/descriptor.js';
import { UUID_PATTERN } from '../../formats/vmdk/layout.js';
import { uuidFrom } from '../../open/uuid.js';
import type { ViewContext } from './view.js';

const STORE_KEY = 'vmdk';
const STORED_VERSION = 1;
const MAX_STORED_BYTES = 4 * KiB;
/** QEMU grows the file to 10 KiB. */
const MAX_FILE_BYTES = 64 * KiB;

type Values = Record<string, string>;

interface Shape {
  size: number;
  adapter: string;
  extent: string;
}

interface Mount {
  size: number;
  adapter: string;
  uuid: string;
  givenGeometry?: string;
}

/** A changed value lapses in a mount that differs in what the value was about. */
const RULES: { keys: RegExp; about: (keyof Mount)[]; valid: RegExp }[] = [
  { keys: /^CID$/, about: [], valid: /^[0-9a-f]{8}$/ },
  { keys: /^ddb\.uuid\.\w+$/i, about: ['uuid'], valid: UUID_PATTERN },
  { keys: /^ddb\.uuid$/i, about: ['uuid'], valid: /^[0-9a-f -]+$/i },
  { keys: /^ddb\.geometry\.\w+$/i, about: ['size', 'adapter', 'givenGeometry'], valid: /^\d+$/ },
  { keys: /^ddb\.adapterType$/i, about: ['adapter'], valid: /^\w+$/ },
  { keys: /^ddb\.[\w.:-]+$/, about: [], valid: /^[^"\r\n\0]*$/ },
];

/** These name the disk's content, so they lapse also once the disk has been written without them. */
const OF_CONTENT = /^(CID|ddb\.uuid\.modification|ddb\.longContentID)$/i;

const ruleFor = (key: string): (typeof RULES)[number] | undefined => RULES.find(({ keys }) => keys.test(key));
const isValid = ([key, value]: [string, string]): boolean => ruleFor(key)?.valid.test(value) ?? false;

/** The values in a descriptor's text, or nothing if a rewrite is visibly under way. */
function valuesIn(bytes: Buffer): Values | undefined {
  let descriptor: Descriptor;
  try {
    descriptor = parseDescriptor(bytes);
  } catch {
    return undefined;
  }
  if (descriptor.extents.length === 0 || descriptor.strays.length > 0) return undefined;
  const entries = [...descriptor.entries.values()].map(({ key, value }): [string, string] => [key, value]);
  const cid = normalCid(valueOf(descriptor, 'CID'));
  const database = entries.filter((entry) => entry[0] !== 'CID' && isValid(entry));
  return Object.fromEntries(cid ? [['CID', cid], ...database] : database);
}

/** The computed descriptor, and the changes to it that the store holds. */
export class KeptDescriptor {
  readonly #computed: Values;
  readonly #mount: Mount;
  #changes: Values;

  constructor(
    private readonly context: ViewContext,
    private readonly shape: Shape,
  ) {
    const { uuid, version, geometry = {}, givenGeometry } = context;
    const modification = uuidFrom(uuid, version);
    this.#mount = { size: shape.size, adapter: shape.adapter, uuid, givenGeometry };
    this.#computed = {
      // The two highest values mean "no parent" and "not yet written".
      CID: modification.slice(0, 8).replace(/^f{7}/, '7ffffff'),
      'ddb.virtualHWVersion': '4',
      'ddb.adapterType': shape.adapter,
      // VirtualBox takes no more heads than IDE has, whatever the adapter.
      ...geometryEntries(shape.adapter, geometry.physical ?? spanning(shape.size, IDE_LIMITS), geometry.bios),
      // Text has no byte order: this is what VirtualBox prints for the VDI view too.
      'ddb.uuid.image': uuid,
      'ddb.uuid.modification': modification,
      'ddb.uuid.parent': NULL_GUID,
      'ddb.uuid.parentmodification': NULL_GUID,
    };
    this.#changes = this.#restore();
  }

  format(): Buffer {
    const { CID: cid = '', ...database } = { ...this.#computed, ...this.#changes };
    return formatDescriptor({ ...this.shape, kind: 'monolithicFlat', cid, database });
  }

  /** Stores what the text changes. A key that it lacks may be yet to come, unless it is `finished`. */
  async learn(text: Buffer, finished: boolean): Promise<void> {
    const found = valuesIn(text);
    if (!found) return;
    const held = Object.entries(this.#changes).filter(([key]) => !finished || key in this.#computed);
    const changes = Object.fromEntries(held);
    const known = Object.keys({ ...this.#computed, ...changes });
    for (const [spelled, value] of Object.entries(found)) {
      const key = known.find((other) => other.toLowerCase() === spelled.toLowerCase()) ?? spelled;
      if (value === this.#computed[key]) delete changes[key];
      else changes[key] = value;
    }
    const sorted = (values: Values): string => JSON.stringify(Object.entries(values).sort());
    if (sorted(changes) === sorted(this.#changes)) return;
    const stored = Buffer.from(JSON.stringify({ version: STORED_VERSION, ...this.#mount, changes }));
    if (stored.length > MAX_STORED_BYTES) {
      throw new VdmountError(
        'ENOSPC',
        `the changes to the descriptor take more than ${MAX_STORED_BYTES} bytes`,
      );
    }
    await this.context.store.set(STORE_KEY, stored);
    this.#changes = changes;
  }

  #restore(): Values {
    const stored = this.context.store.get(STORE_KEY);
    if (!stored) return {};
    try {
      const saved = JSON.parse(stored.toString()) as Record<string, unknown>;
      if (saved.version === STORED_VERSION) {
        const current = ([key]: [string, string]): boolean =>
          !(OF_CONTENT.test(key) && this.context.store.isOutdated?.(STORE_KEY)) &&
          ruleFor(key)!.about.every((what) => saved[what] === this.#mount[what]);
        return Object.fromEntries(
          Object.entries(saved.changes as Values)
            .filter(isValid)
            .filter(current),
        );
      }
    } catch {
      // Damage is treated as another version is.
    }
    this.context.log.warn({}, 'the stored changes to the VMDK descriptor cannot be read, and are ignored');
    return {};
  }
}

export class DescriptorFile implements ResizableDisk {
  readonly #turn = new Mutex();
  #text: Buffer;

  constructor(
    private readonly kept: KeptDescriptor,
    private readonly guest: WritableDisk,
  ) {
    this.#text = kept.format();
  }

  get size(): number {
    return this.#text.length;
  }

  async read(into: Buffer, offset: number): Promise<void> {
    into.fill(0).set(this.#text.subarray(offset, offset + into.length));
  }

  extents(offset: number, length: number): AsyncIterable<Extent> {
    return allData(offset, length);
  }

  write(data: Buffer, offset: number): Promise<void> {
    return this.#change(
      () => Math.max(this.size, offset + data.length),
      (text) => data.copy(text, offset),
    );
  }

  zero(offset: number, length: number): Promise<void> {
    return this.#change(
      () => this.size,
      (text) => text.subarray(offset, offset + length).fill(0),
    );
  }

  /** Setting the length is the last step of a rewrite, unless it empties the file for one. */
  resize(size: number): Promise<void> {
    return this.#change(() => size);
  }

  async flush(): Promise<void> {
    await this.#turn.runExclusive(() => this.kept.learn(this.#text, true));
    // The store lies in the guest disk's image.
    await this.guest.flush();
  }

  async close(): Promise<void> {}

  /** A change shows only once it is stored, so one that fails leaves the file as it was. */
  #change(newSize: () => number, edit?: (text: Buffer) => void): Promise<void> {
    return this.#turn.runExclusive(async () => {
      const size = newSize();
      if (size > MAX_FILE_BYTES) {
        throw new VdmountError('EFBIG', `the descriptor cannot be longer than ${MAX_FILE_BYTES} bytes`);
      }
      const text = Buffer.concat([this.#text], size);
      edit?.(text);
      await this.kept.learn(text, !edit);
      this.#text = text;
    });
  }
}
