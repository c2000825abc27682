// What the segments of an image's files add up to: its metadata, and where each page lies.
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../disk/error.js';
import { readBytes } from '../../disk/io.js';
import { struct } from '../../disk/struct.js';
import { printable } from '../../disk/text.js';
import { SECTOR } from '../../disk/units.js';
import { hasMagic } from '../format.js';
import type { Part } from '../split/parts.js';
import {
  AUXILIARY_NAME,
  COMPRESSED,
  ENCRYPTED_SUFFIX,
  MAX_FIELD_LENGTH,
  MAX_FIELDS,
  MAX_PAGES,
  MAX_SEGMENTS,
  METHOD,
  METHOD_MASK,
  PAGE_NAME,
  QUAD,
  SIGNATURE,
} from './layout.js';
import { startsEncrypted } from './probe.js';
import { walkSegments, type Segment } from './segments.js';

export interface Field {
  argument: number;
  data: Buffer;
}

export interface Page {
  file: Disk;
  at: number;
  /** Of the stored data; for a zero page, of its zeros. */
  length: number;
  /** One of METHOD, or else unknown. */
  method: number;
}

/** A page in memory. `at` is 0 while there is none. */
const SLOT = struct('LE', { at: [0, 'u64'], length: [8, 'u32'], part: [12, 'u16'], method: [14, 'u8'] });
const SLOTS_PER_GROUP = 4096;

/** AFFLIB copies these random values into every file of a set. */
const SHARED_FIELDS = ['image_gid', 'badflag'];

const ENCRYPTED = 'this AFF image is encrypted: decrypt a copy with affcrypto -d';

export function quadOf(field: Field | undefined): number | undefined {
  if (field?.data.length !== QUAD.size) return undefined;
  const { low, high } = QUAD.read(field.data);
  return high * 2 ** 32 + low;
}

export class Catalog {
  readonly fields = new Map<string, Field>();
  /** Where files are damaged, for people. */
  readonly breaks: string[] = [];
  pageCount = 0;
  lastPage = -1;
  readonly #parts: Part[] = [];
  readonly #groups = new Map<number, Buffer>();
  #segments = 0;

  async add(part: Part): Promise<void> {
    const { file, name } = part;
    const head = await readBytes(file, 0, Math.min(file.size, SECTOR), 'its start');
    if (startsEncrypted(head)) throw unsupported(ENCRYPTED);
    if (!hasMagic(head, SIGNATURE)) {
      throw damaged(`${printable(name)} is not an AFF file`);
    }
    this.#parts.push(part);
    const broken = await walkSegments(file, (segment) => this.#note(part, segment));
    if (broken !== undefined)
      this.breaks.push(`${printable(name)} is damaged or cut short at byte ${broken}`);
  }

  page(number: number): Page | undefined {
    const group = this.#groups.get(Math.floor(number / SLOTS_PER_GROUP));
    const slot = group && SLOT.read(group, (number % SLOTS_PER_GROUP) * SLOT.size);
    return slot?.at ? { ...slot, file: this.#parts[slot.part]!.file } : undefined;
  }

  #note(part: Part, segment: Segment): Promise<void> | void {
    if (++this.#segments > MAX_SEGMENTS) throw unsupported(`it has more than ${MAX_SEGMENTS} segments`);
    if (segment.name.endsWith(ENCRYPTED_SUFFIX)) throw unsupported(ENCRYPTED);
    const number = PAGE_NAME.exec(segment.name)?.[1];
    if (number) return this.#notePage(part, Number(number), segment);
    if (!AUXILIARY_NAME.test(segment.name)) return this.#noteField(part, segment);
  }

  #notePage(part: Part, number: number, { at, length, argument, zeros }: Segment): void {
    if (number >= MAX_PAGES) throw unsupported(`it has more than ${MAX_PAGES} pages`);
    const twin = this.page(number);
    if (twin) {
      const other = this.#parts.find(({ file }) => file === twin.file)!;
      throw damaged(`page ${number} is stored twice, in ${printable(`${other.name} and ${part.name}`)}`);
    }
    const key = Math.floor(number / SLOTS_PER_GROUP);
    const group = this.#groups.get(key) ?? Buffer.alloc(SLOTS_PER_GROUP * SLOT.size);
    const method = argument & COMPRESSED ? argument & METHOD_MASK : METHOD.none;
    const slot = {
      at,
      length: method === METHOD.zero ? zeros : length,
      part: this.#parts.length - 1,
      method,
    };
    this.#groups.set(key, SLOT.write(group, slot, (number % SLOTS_PER_GROUP) * SLOT.size));
    this.pageCount++;
    this.lastPage = Math.max(this.lastPage, number);
  }

  async #noteField(part: Part, { name, argument, at, length }: Segment): Promise<void> {
    const known = this.fields.get(name);
    if (!known && this.fields.size === MAX_FIELDS) {
      throw unsupported(`it has more than ${MAX_FIELDS} metadata segments`);
    }
    const field = {
      argument,
      data: await readBytes(part.file, at, Math.min(length, MAX_FIELD_LENGTH), name),
    };
    if (known && SHARED_FIELDS.includes(name) && !known.data.equals(field.data)) {
      throw damaged(`${printable(part.name)} belongs to another image: its ${name} differs`);
    }
    // Each file of a set records the size as far as it knew it.
    if (!known || (name === 'imagesize' && quadOf(field)! > quadOf(known)!)) this.fields.set(name, field);
  }
}
