// Scratch buffers, reused so that hot paths allocate nothing large.
import { KiB, MiB } from './units.js';

const SMALLEST = 4 * KiB;
const MOST_IDLE_BYTES = 48 * MiB;

const idle = new Map<number, ArrayBufferLike[]>();
let idleBytes = 0;

/** A buffer of unspecified content. Pass it to `giveBack` once nothing uses it any more. */
export function borrow(length: number): Buffer {
  const capacity = length <= SMALLEST ? SMALLEST : 2 ** (32 - Math.clz32(length - 1));
  const memory = idle.get(capacity)?.pop();
  if (memory) idleBytes -= capacity;
  return Buffer.from(memory ?? Buffer.allocUnsafeSlow(capacity).buffer, 0, length);
}

export function giveBack({ buffer: memory }: Buffer): void {
  const capacity = memory.byteLength;
  // Sizes that have gone out of use make room for those in use.
  if (idleBytes + capacity > MOST_IDLE_BYTES) {
    const [size = 0, other] = [...idle].find(([size, list]) => size !== capacity && list.length > 0) ?? [];
    if (other) idleBytes -= size * other.splice(0, Math.ceil(capacity / size)).length;
    if (idleBytes + capacity > MOST_IDLE_BYTES) return;
  }
  idleBytes += capacity;
  const list = idle.get(capacity);
  if (list) list.push(memory);
  else idle.set(capacity, [memory]);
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

export function isZero(data: Buffer): boolean {
  for (let start = 0; start < data.length; start += ZEROS.length) {
    const length = Math.min(ZEROS.length, data.length - start);
    if (data.compare(ZEROS, 0, length, start, start + length) !== 0) return false;
  }
  return true;
}
