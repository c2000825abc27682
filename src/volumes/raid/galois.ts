// The field in which RAID 6 computes: GF(2^8) with the polynomial 0x11d and the generator 2. To add is to XOR.

const POWERS = new Uint8Array(255);
const LOGARITHMS = new Uint8Array(256);
for (let exponent = 0, value = 1; exponent < 255; exponent++) {
  POWERS[exponent] = value;
  LOGARITHMS[value] = exponent;
  value = (value << 1) ^ (value & 0x80 ? 0x11d : 0);
}

export const powerOfTwo = (exponent: number): number => POWERS[exponent % 255]!;

const multiply = (a: number, b: number): number => a && b && powerOfTwo(LOGARITHMS[a]! + LOGARITHMS[b]!);

export const divide = (a: number, b: number): number =>
  a && powerOfTwo(LOGARITHMS[a]! + 255 - LOGARITHMS[b]!);

const productTables: Uint8Array[] = [];

const viewOf = ({ buffer, byteOffset, length }: Buffer): DataView => new DataView(buffer, byteOffset, length);

/** Returns how many bytes it has done: the whole words, if both buffers start on one. */
function addWords(sum: Buffer, term: Buffer): number {
  if (sum.byteOffset % 8 !== 0 || term.byteOffset % 8 !== 0) return 0;
  const count = sum.length >>> 3;
  const to = new BigInt64Array(sum.buffer, sum.byteOffset, count);
  const from = new BigInt64Array(term.buffer, term.byteOffset, count);
  for (let index = 0; index < count; index++) to[index]! ^= from[index]!;
  return count * 8;
}

/** Likewise, at any alignment. */
function addProducts(sum: Buffer, term: Buffer, products: Uint8Array): number {
  const [to, from] = [viewOf(sum), viewOf(term)];
  const end = sum.length & ~3;
  for (let at = 0; at < end; at += 4) {
    const word = from.getInt32(at, true);
    const low = products[word & 255]! | (products[(word >>> 8) & 255]! << 8);
    const high = products[(word >>> 16) & 255]! | (products[word >>> 24]! << 8);
    to.setInt32(at, to.getInt32(at, true) ^ low ^ (high << 16), true);
  }
  return end;
}

/** Adds `factor` times each byte of `term` to that of `sum`. */
export function addMultiple(sum: Buffer, term: Buffer, factor: number): void {
  const products = (productTables[factor] ??= Uint8Array.from({ length: 256 }, (_, byte) =>
    multiply(byte, factor),
  ));
  const done = (factor === 1 && addWords(sum, term)) || addProducts(sum, term, products);
  for (let at = done; at < sum.length; at++) sum[at]! ^= products[term[at]!]!;
}
