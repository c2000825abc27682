// Scratch buffers, reused so that hot paths allocate nothing large. A dropped buffer would linger until a
// full garbage collection, so sizes share their memory: an empty slab can be cut up anew for any size.
import { KiB, MiB } from '../base/units.js';
import { nativeIo } from '../native/io.js';

const PAGE = 4 * KiB;
/** Aligning a shorter buffer would waste more memory than it saves time. */
const SHORTEST_ALIGNED = 64 * KiB;
const SMALLEST = 4 * KiB;
const SLAB = MiB;
const MOST_EMPTY_SLABS = 48;
/** Of buffers larger than a slab: room for three of the largest compressed blocks. */
const MOST_IDLE_LARGE = 48 * MiB;

/** While it has users, it is cut into pieces of one size. */
interface Slab {
  readonly memory: Buffer;
  /** The slabs of its size that have a piece to give. */
  roomy: Slab[];
  users: number;
  pieces: number;
  /** Offsets of pieces that were given back. The others are handed out in order. */
  returned: number[];
}

const slabs = new WeakMap<ArrayBufferLike, Slab>();
const empty: Slab[] = [];
const roomyBySize = new Map<number, Slab[]>();
const idleLarge: Buffer[] = [];

/**
 * A new buffer of unspecified content, which starts on a page if it is large. Node's own start 16 bytes into one, and
 * on some processors the kernel then copies to and from them at a fifth of the speed.
 */
export function allocate(length: number): Buffer {
  if (length < SHORTEST_ALIGNED) return Buffer.allocUnsafeSlow(length);
  const roomy = Buffer.allocUnsafeSlow(length + PAGE);
  const start = nativeIo.bytesToBoundary(roomy, PAGE);
  return roomy.subarray(start, start + length);
}

/** How much memory a borrowed buffer of this length takes. */
export function capacityOf(length: number): number {
  return length <= SMALLEST ? SMALLEST : 2 ** (32 - Math.clz32(length - 1));
}

function slabFor(capacity: number): Slab {
  let roomy = roomyBySize.get(capacity);
  if (!roomy) roomyBySize.set(capacity, (roomy = []));
  if (roomy.length > 0) return roomy[roomy.length - 1]!;
  let slab = empty.pop();
  if (!slab) {
    slab = { memory: allocate(SLAB), roomy, users: 0, pieces: 0, returned: [] };
    slabs.set(slab.memory.buffer, slab);
  }
  slab.roomy = roomy;
  slab.pieces = SLAB / capacity;
  roomy.push(slab);
  return slab;
}

/** A buffer of unspecified content. Pass it, and no part of it, to `giveBack` once nothing uses it any more. */
export function borrow(length: number): Buffer {
  const capacity = capacityOf(length);
  if (capacity > SLAB) {
    const index = idleLarge.findIndex(({ byteLength }) => byteLength === capacity);
    return (index < 0 ? allocate(capacity) : idleLarge.splice(index, 1)[0]!).subarray(0, length);
  }
  const slab = slabFor(capacity);
  const offset = slab.returned.pop() ?? slab.memory.byteOffset + slab.users * capacity;
  if (++slab.users === slab.pieces) slab.roomy.pop();
  return Buffer.from(slab.memory.buffer, offset, length);
}

export function giveBack({ buffer: memory, byteOffset, length }: Buffer): void {
  const slab = slabs.get(memory);
  if (!slab) {
    idleLarge.push(Buffer.from(memory, byteOffset, capacityOf(length)));
    while (idleLarge.reduce((sum, { byteLength }) => sum + byteLength, 0) > MOST_IDLE_LARGE)
      idleLarge.shift();
    return;
  }
  const { roomy, returned } = slab;
  if (slab.users-- === slab.pieces) roomy.push(slab);
  if (slab.users > 0) return void returned.push(byteOffset);
  if (returned.length > 0) slab.returned = [];
  roomy[roomy.lastIndexOf(slab)] = roomy[roomy.length - 1]!;
  roomy.pop();
  if (empty.length < MOST_EMPTY_SLABS) empty.push(slab);
}

export async function withBuffer<T>(length: number, use: (buffer: Buffer) => Promise<T>): Promise<T> {
  const buffer = borrow(length);
  try {
    return await use(buffer);
  } finally {
    giveBack(buffer);
  }
}

/** Zeros to write or compare from. Never change them. */
export const ZEROS: Buffer = Buffer.alloc(MiB);

/** Takes a range so that callers need make no view of each block. Most data shows at its first byte. */
export function isZero(data: Buffer, start = 0, end = data.length): boolean {
  if (start < end && data[start] !== 0) return false;
  for (let at = start; at < end; at += ZEROS.length) {
    const length = Math.min(ZEROS.length, end - at);
    if (data.compare(ZEROS, 0, length, at, at + length) !== 0) return false;
  }
  return true;
}
