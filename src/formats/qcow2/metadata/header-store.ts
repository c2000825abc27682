// Changes the header so that a power cut leaves the old one or the new one, never a mix.
//
// Only a single sector is written atomically. If more must change, the new extensions are first put
// further on in the cluster, and sector 0 switches to them with a filler extension that jumps the
// gap. The gap is then rewritten at leisure, and sector 0 switches back.
import { Mutex } from 'async-mutex';
import type { WritableDisk } from '../../../disk/disk.js';
import { VdmountError } from '../../../base/error.js';
import { alignUp, SECTOR } from '../../../base/units.js';
import {
  encodeHeader,
  headerLengthOf,
  withExtension,
  writeFields,
  type Fields,
  type Header,
} from './header.js';
import { hasLog } from './log-place.js';
import { AUTOCLEAR, EXTENSION, EXTENSION_HEAD, KNOWN_AUTOCLEAR } from '../layout.js';

/** The header does not fit its cluster, or cannot be changed safely there. Nothing was written. */
export class HeaderFullError extends VdmountError {
  constructor() {
    super('ENOSPC', "the qcow2 header is full: the image's clusters are too small");
  }
}

type Step = { bytes: Buffer; at: number };

function knownAutoclear(header: Header): bigint {
  return header.autoclear & (hasLog(header) ? KNOWN_AUTOCLEAR | AUTOCLEAR.writeLog : KNOWN_AUTOCLEAR);
}

function padded(bytes: Buffer): Buffer {
  return Buffer.concat([bytes], alignUp(bytes.length, SECTOR));
}

/** The writes that turn `old` into `header`, each to be synced before the next. */
function plan(old: Buffer, header: Header): Step[] | undefined {
  const clusterSize = 1 << header.clusterBits;
  const next = padded(encodeHeader(header));
  if (next.length > clusterSize) return undefined;
  const part = (at: number, end?: number): Step => ({ bytes: next.subarray(at, end), at });
  const changed: Step[] = [];
  for (let at = 0; at < Math.min(old.length, next.length); at += SECTOR) {
    if (next.compare(old, at, at + SECTOR, at, at + SECTOR) !== 0) changed.push(part(at, at + SECTOR));
  }
  if (changed.length <= 1) return [part(old.length), ...changed];

  const far = Math.max(old.length, next.length);
  const gap = far - headerLengthOf(header) - EXTENSION_HEAD.size;
  const filler = { type: EXTENSION.filler, data: Buffer.alloc(Math.max(0, gap)) };
  const staged = encodeHeader({ ...header, extensions: [filler, ...header.extensions] });
  if (staged.length > clusterSize || far - gap > SECTOR || gap % 8 !== 0) return undefined;
  const switchOver = { bytes: staged.subarray(0, SECTOR), at: 0 };
  return [{ bytes: staged.subarray(far), at: far }, switchOver, part(SECTOR), part(0, SECTOR)];
}

export class HeaderStore {
  readonly #mutex = new Mutex();
  /** The sectors that the header on disk occupies. */
  #bytes: Buffer;

  constructor(
    private readonly file: WritableDisk,
    public header: Header,
    bytes: Buffer,
  ) {
    this.#bytes = padded(bytes);
  }

  /** Durably changes fixed fields, which all lie in sector 0, so this needs no room. */
  setFields(fields: Partial<Omit<Fields, 'version' | 'headerLength'>>): Promise<void> {
    return this.#mutex.runExclusive(async () => {
      const bytes = writeFields(Buffer.from(this.#bytes.subarray(0, SECTOR)), this.header.version, fields);
      await this.#apply({ bytes, at: 0 });
      this.header = { ...this.header, ...fields };
    });
  }

  /** Comes before any write outside the header: a cluster that looks free may belong to such a feature. */
  async dropUnknownFeatures(): Promise<void> {
    const autoclear = knownAutoclear(this.header);
    if (autoclear !== this.header.autoclear) await this.setFields({ autoclear });
  }

  /** Durably replaces the header with what `change` makes of it. */
  update(change: (header: Header) => Header): Promise<void> {
    return this.#mutex.runExclusive(async () => {
      const changed = change(this.header);
      const wanted = { ...changed, autoclear: knownAutoclear(changed) };
      // The table of feature names is only an aid to error messages, so it goes first if room is short.
      for (const header of [wanted, withExtension(wanted, EXTENSION.featureNames, undefined)]) {
        const steps = plan(this.#bytes, header);
        if (!steps) continue;
        for (const step of steps) await this.#apply(step);
        this.header = header;
        this.#bytes = padded(encodeHeader(header));
        return;
      }
      throw new HeaderFullError();
    });
  }

  /** `#bytes` follows each step, so that an update after a failed one starts from what is there. */
  async #apply({ bytes, at }: Step): Promise<void> {
    if (bytes.length === 0) return;
    await this.file.write(bytes, at);
    this.#bytes = Buffer.concat(
      [this.#bytes],
      Math.max(this.#bytes.length, alignUp(at + bytes.length, SECTOR)),
    );
    bytes.copy(this.#bytes, at);
    await this.file.flush();
  }
}
