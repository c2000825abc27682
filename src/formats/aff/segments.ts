// Walking one file's segments. AFF has no index, so this is the only way to find anything.
import { withBuffer } from '../../disk/buffers.js';
import type { Disk } from '../../disk/disk.js';
import { pause, readPadded } from '../../disk/io.js';
import { KiB } from '../../base/units.js';
import { HEAD, HEAD_MAGIC, MAX_NAME, SIGNATURE, TAIL, TAIL_MAGIC, ZERO_PAGE } from './layout.js';
import { roleOf, type Role } from './names.js';

export interface Segment {
  role: Role;
  /** Empty unless it is a field. */
  name: string;
  argument: number;
  /** Where the data lies. */
  at: number;
  length: number;
  /** The data as a zero page's count, which saves a read for each of those. */
  zeros: number;
}

type Visit = (segment: Segment) => Promise<void> | void;

/** A seam is a segment's tail and the start of the next. It goes by the place where the two meet. */
const SEAM = TAIL.size + HEAD.size + MAX_NAME + ZERO_PAGE.size;
/** While seams lie no further apart than this, each read is twice as long as the last. */
const NEAR = 4 * KiB;
const LONGEST_READ = 256 * KiB;

// Fields are read one by one: whole records would take ten times as long.
const [HEAD_WORD, TAIL_WORD] = [HEAD_MAGIC, TAIL_MAGIC].map((magic) => Buffer.from(magic).readUInt32BE());
const NAME_LENGTH_AT = HEAD.offsetOf('nameLength');
const DATA_LENGTH_AT = HEAD.offsetOf('dataLength');
const ARGUMENT_AT = HEAD.offsetOf('argument');
const SEGMENT_LENGTH_AT = TAIL.offsetOf('segmentLength');

/** The part of a file that was read last. */
class Window {
  readonly #words: DataView;
  #start = 0;
  #length = 0;

  constructor(
    private readonly file: Disk,
    private readonly bytes: Buffer,
  ) {
    this.#words = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  holds(seam: number): boolean {
    const at = seam - TAIL.size - this.#start;
    return at >= 0 && at + SEAM <= this.#length;
  }

  /** Reads the seam, and what follows it in the direction of travel if the last one was near. */
  async moveTo(seam: number): Promise<void> {
    const wanted = seam - TAIL.size;
    const near = wanted > this.#start - NEAR && wanted < this.#start + this.#length + NEAR;
    this.#length = near ? Math.min(Math.max(2 * this.#length, SEAM), this.bytes.length) : SEAM;
    this.#start = wanted < this.#start ? Math.max(0, wanted + SEAM - this.#length) : wanted;
    await pause();
    await readPadded(this.file, this.bytes.subarray(0, this.#length), this.#start);
  }

  segmentAfter(seam: number): Segment | undefined {
    const words = this.#words;
    const head = seam - this.#start;
    const nameLength = words.getUint32(head + NAME_LENGTH_AT);
    if (words.getUint32(head) !== HEAD_WORD || nameLength > MAX_NAME) return undefined;
    const data = head + HEAD.size + nameLength;
    const role = roleOf(this.bytes, head + HEAD.size, data);
    const length = words.getUint32(head + DATA_LENGTH_AT);
    return {
      role,
      name: role === 'field' ? this.bytes.toString('utf8', head + HEAD.size, data) : '',
      argument: words.getUint32(head + ARGUMENT_AT),
      at: this.#start + data,
      length,
      zeros: length === ZERO_PAGE.size ? words.getUint32(data) : 0,
    };
  }

  /** The length of the segment that ends at this seam. */
  lengthBefore(seam: number): number | undefined {
    const tail = seam - TAIL.size - this.#start;
    return this.#words.getUint32(tail) === TAIL_WORD
      ? this.#words.getUint32(tail + SEGMENT_LENGTH_AT)
      : undefined;
  }
}

const endOf = ({ at, length }: Segment): number => at + length + TAIL.size;

/** Returns how far the chain leads. */
async function walkForwards(window: Window, size: number, visit: Visit): Promise<number> {
  let start = SIGNATURE.length;
  for (await window.moveTo(start); start < size;) {
    const segment = window.segmentAfter(start);
    if (!segment) break;
    const end = endOf(segment);
    if (end > size) break;
    if (!window.holds(end)) await window.moveTo(end);
    if (window.lengthBefore(end) !== end - start) break;
    const visiting = visit(segment);
    if (visiting) await visiting;
    start = end;
  }
  return start;
}

async function walkBackwards(window: Window, from: number, to: number, visit: Visit): Promise<void> {
  let end = from;
  for (await window.moveTo(end); ;) {
    const start = end - (window.lengthBefore(end) ?? Infinity);
    if (start < to) break;
    if (!window.holds(start)) await window.moveTo(start);
    const segment = window.segmentAfter(start);
    if (!segment || endOf(segment) !== end) break;
    const visiting = visit(segment);
    if (visiting) await visiting;
    end = start;
  }
}

/**
 * Visits each segment whose head and tail agree. Where the chain breaks, the rest is reached backwards
 * from the file's end, and the place of the break is returned.
 */
export function walkSegments(file: Disk, visit: Visit): Promise<number | undefined> {
  return withBuffer(LONGEST_READ, async (bytes) => {
    const window = new Window(file, bytes);
    const reached = await walkForwards(window, file.size, visit);
    if (reached >= file.size) return undefined;
    await walkBackwards(window, file.size, reached, visit);
    return reached;
  });
}
