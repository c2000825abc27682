// Lays chunks and sections into the files of a new set, and starts the next file when one is full.
import { VdmountError } from '../../../base/error.js';
import { GiB, KiB, MiB } from '../../../base/units.js';
import { ADLER_SIZE } from '../../../codecs/block.js';
import { nativeCodec } from '../../../native/codec.js';
import { Appender } from '../../appender.js';
import type { WriterRequest } from '../../writer.js';
import {
  ENTRY_COMPRESSED,
  ENTRY_SIZE,
  FILE_HEADER,
  SECTION,
  SECTION_CHECKED,
  SECTION_SIZE,
  TABLE,
  TABLE_CHECKED,
  TABLE_SIZE,
} from '../layout.js';
import { segmentName } from '../names.js';
import { SIGNATURES } from '../probe.js';

/** The most that every reader takes. */
const TABLE_ENTRIES = 16_375;
/** An entry has 31 bits for a chunk's distance from its table's base. */
const TABLE_SPAN = GiB;
/** The sections `sectors`, `table` and `table2`, without chunks and entries. */
const TABLE_OVERHEAD = 3 * SECTION_SIZE + 2 * (TABLE_SIZE + ADLER_SIZE);
/** Holds the sections that close a set, with the longest list of errors. */
const LONGEST_ENDING = 2 * MiB + 4 * KiB;

export type NewSection = [type: string, body: Buffer];

export function adlerOf(bytes: Buffer): Buffer {
  const sum = Buffer.alloc(ADLER_SIZE);
  sum.writeUInt32LE(nativeCodec.adler32(bytes));
  return sum;
}

export const withAdler = (bytes: Buffer): Buffer => Buffer.concat([bytes, adlerOf(bytes)]);

/** `size` counts the descriptor. The last section of a file has none, and so points to itself. */
function descriptorOf(type: string, at: number, size: number): Buffer {
  const fields = { type: Buffer.from(type), next: BigInt(at + size), size: BigInt(size) };
  return withAdler(SECTION.write(Buffer.alloc(SECTION_CHECKED), fields));
}

export class SegmentWriter {
  readonly #out: Appender;
  readonly #entries = Buffer.alloc(TABLE_ENTRIES * ENTRY_SIZE);
  /** Where a file's chunks and tables must end, since any file may turn out to be the last. */
  readonly #limit: number;
  #number = 1;
  /** The chunks of the open table, and where their section starts. */
  #count = 0;
  #base = 0;

  constructor(
    private readonly request: Pick<WriterRequest, 'file' | 'name' | 'sibling'>,
    segmentSize: number,
    private readonly volume: Buffer,
  ) {
    this.#out = new Appender(request.file);
    this.#limit = segmentSize - Math.min(LONGEST_ENDING, segmentSize / 32);
  }

  start(headers: NewSection[]): Promise<void> {
    return this.#startFile([...headers, ['volume', this.volume]]);
  }

  async addChunk(bytes: Buffer, isCompressed: boolean): Promise<void> {
    const out = this.#out;
    if (this.#count === TABLE_ENTRIES || out.position - this.#base > TABLE_SPAN) await this.#endTable();
    const needed = bytes.length + ADLER_SIZE + TABLE_OVERHEAD + 2 * (this.#count + 1) * ENTRY_SIZE;
    if (out.position + needed > this.#limit) await this.#nextFile();
    if (this.#count === 0) {
      this.#base = out.position;
      await out.append(Buffer.alloc(SECTION_SIZE));
    }
    const entry = out.position - this.#base + (isCompressed ? ENTRY_COMPRESSED : 0);
    this.#entries.writeUInt32LE(entry, this.#count++ * ENTRY_SIZE);
    await (isCompressed ? out.append(bytes) : out.append(bytes, adlerOf(bytes)));
  }

  async finish(closing: NewSection[]): Promise<void> {
    await this.#endTable();
    // Later files have the volume's copy at their start.
    if (this.#number === 1) await this.#addSections([['data', this.volume]]);
    await this.#addSections(closing);
    await this.#out.append(descriptorOf('done', this.#out.position, 0));
    await this.#out.drain();
  }

  async #startFile(opening: NewSection[]): Promise<void> {
    const header = Buffer.concat([Buffer.from(`${SIGNATURES[1]}\x01`, 'latin1')], FILE_HEADER.size);
    await this.#out.append(FILE_HEADER.write(header, { segment: this.#number }));
    await this.#addSections(opening);
  }

  async #nextFile(): Promise<void> {
    const name = segmentName(this.request.name, this.#number + 1);
    if (!name)
      throw new VdmountError(
        'EFBIG',
        `a set has ${this.#number} segments at most; choose a larger -o segment_size`,
      );
    await this.#endTable();
    await this.#out.append(descriptorOf('next', this.#out.position, 0));
    await this.#out.moveTo(await this.request.sibling(name));
    this.#number++;
    await this.#startFile([['data', this.volume]]);
  }

  async #addSections(sections: NewSection[]): Promise<void> {
    for (const [type, body] of sections)
      await this.#out.append(descriptorOf(type, this.#out.position, SECTION_SIZE + body.length), body);
  }

  async #endTable(): Promise<void> {
    const [count, base] = [this.#count, this.#base];
    if (count === 0) return;
    await this.#out.patch(descriptorOf('sectors', base, this.#out.position - base), base);
    const table = Buffer.concat([
      withAdler(TABLE.write(Buffer.alloc(TABLE_CHECKED), { count, base: BigInt(base) })),
      withAdler(this.#entries.subarray(0, count * ENTRY_SIZE)),
    ]);
    await this.#addSections([
      ['table', table],
      ['table2', table],
    ]);
    this.#count = 0;
  }
}
