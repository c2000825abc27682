// What the segments of an image's files add up to: its metadata, and where each page lies.
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { printable } from '../../base/text.js';
import { SECTOR } from '../../base/units.js';
import { hasMagic } from '../../disk/sample.js';
import type { SplitPart } from '../../wrappers/split/family.js';
import {
  COMPRESSED,
  MAX_FIELD_LENGTH,
  MAX_FIELDS,
  MAX_PAGES,
  MAX_SEGMENTS,
  METHOD,
  METHOD_MASK,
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

const GROUP_PAGES = 4096;

/** Consecutive pages in memory. `at` is 0 while there is none. */
class Group {
  readonly at = new Float64Array(GROUP_PAGES);
  readonly length = new Uint32Array(GROUP_PAGES);
  readonly part = new Uint16Array(GROUP_PAGES);
  readonly method = new Uint8Array(GROUP_PAGES);
}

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
  readonly #parts: SplitPart[] = [];
  readonly #groups: (Group | undefined)[] = [];
  #segments = 0;
  /** Each file of a set repeats the fields, but within one file a repeat counts. */
  #fieldsInPart = 0;

  async add(part: SplitPart): Promise<void> {
    const { file, name } = part;
    const head = await readBytes(file, 0, Math.min(file.size, SECTOR), 'its start');
    if (startsEncrypted(head)) throw unsupported(ENCRYPTED);
    if (!hasMagic(head, SIGNATURE)) {
      throw damaged(`${printable(name)} is not an AFF file`);
    }
    this.#parts.push(part);
    this.#fieldsInPart = 0;
    const broken = await walkSegments(file, (segment) => this.#note(part, segment));
    if (broken !== undefined)
      this.breaks.push(`${printable(name)} is damaged or cut short at byte ${broken}`);
  }

  page(number: number): Page | undefined {
    const group = this.#groups[Math.floor(number / GROUP_PAGES)];
    const slot = number % GROUP_PAGES;
    if (!group?.at[slot]) return undefined;
    const { file } = this.#parts[group.part[slot]!]!;
    return { file, at: group.at[slot], length: group.length[slot]!, method: group.method[slot]! };
  }

  #note(part: SplitPart, segment: Segment): Promise<void> | void {
    if (++this.#segments > MAX_SEGMENTS) throw unsupported(`it has more than ${MAX_SEGMENTS} segments`);
    const { role } = segment;
    if (typeof role === 'number') return this.#notePage(part, role, segment);
    if (role === 'encrypted') throw unsupported(ENCRYPTED);
    if (role === 'field') return this.#noteField(part, segment);
  }

  #notePage(part: SplitPart, number: number, { at, length, argument, zeros }: Segment): void {
    if (number >= MAX_PAGES) throw unsupported(`it has more than ${MAX_PAGES} pages`);
    const group = (this.#groups[Math.floor(number / GROUP_PAGES)] ??= new Group());
    const slot = number % GROUP_PAGES;
    if (group.at[slot]) {
      const other = this.#parts[group.part[slot]!]!;
      throw damaged(`page ${number} is stored twice, in ${printable(`${other.name} and ${part.name}`)}`);
    }
    const method = argument & COMPRESSED ? argument & METHOD_MASK : METHOD.none;
    group.at[slot] = at;
    group.length[slot] = method === METHOD.zero ? zeros : length;
    group.part[slot] = this.#parts.length - 1;
    group.method[slot] = method;
    this.pageCount++;
    this.lastPage = Math.max(this.lastPage, number);
  }

  async #noteField(part: SplitPart, { name, argument, at, length }: Segment): Promise<void> {
    const known = this.fields.get(name);
    if (++this.#fieldsInPart > MAX_FIELDS || (!known && this.fields.size === MAX_FIELDS)) {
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
