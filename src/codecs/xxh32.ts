// xxHash32 with the seed 0, which LZ4 frames carry. The LZ4 library checks it only in a frame that is all in memory.
const [P1, P2, P3, P4, P5] = [0x9e3779b1, 0x85ebca77, 0xc2b2ae3d, 0x27d4eb2f, 0x165667b1];
const STRIPE = 16;

const rotate = (value: number, bits: number): number => (value << bits) | (value >>> (32 - bits));
const round = (lane: number, word: number): number => Math.imul(rotate(lane + Math.imul(word, P2), 13), P1);

export class Xxh32 {
  readonly #lanes = Int32Array.of(P1 + P2, P2, 0, -P1);
  #rest = Buffer.alloc(0);
  #length = 0;

  update(more: Buffer): this {
    const bytes = this.#rest.length > 0 ? Buffer.concat([this.#rest, more]) : more;
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    const end = bytes.length - (bytes.length % STRIPE);
    let [a = 0, b = 0, c = 0, d = 0] = this.#lanes;
    for (let at = 0; at < end; at += STRIPE) {
      a = round(a, view.getInt32(at, true));
      b = round(b, view.getInt32(at + 4, true));
      c = round(c, view.getInt32(at + 8, true));
      d = round(d, view.getInt32(at + 12, true));
    }
    this.#lanes.set([a, b, c, d]);
    this.#rest = Buffer.from(bytes.subarray(end));
    this.#length += more.length;
    return this;
  }

  digest(): number {
    const [[a = 0, b = 0, c = 0, d = 0], rest] = [this.#lanes, this.#rest];
    const merged = this.#length < STRIPE ? P5 : rotate(a, 1) + rotate(b, 7) + rotate(c, 12) + rotate(d, 18);
    let [hash, at] = [merged + this.#length, 0];
    for (; at + 4 <= rest.length; at += 4)
      hash = Math.imul(rotate(hash + Math.imul(rest.readInt32LE(at), P3), 17), P4);
    for (const byte of rest.subarray(at)) hash = Math.imul(rotate(hash + Math.imul(byte, P5), 11), P1);
    hash = Math.imul(hash ^ (hash >>> 15), P2);
    hash = Math.imul(hash ^ (hash >>> 13), P3);
    return (hash ^ (hash >>> 16)) >>> 0;
  }
}
