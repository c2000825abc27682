// Apple Data Compression, of the oldest DMGs: runs of literal bytes, and copies from the last 64 KiB.
import type { Codec } from '../../disk/packed/codec.js';
import { damaged } from '../../base/error.js';

const LITERAL = 0x80;
const LONG_COPY = 0x40;

function decode(stored: Buffer, into: Buffer): void {
  for (let [at, made] = [0, 0]; made < into.length;) {
    const code = stored[at++] ?? LITERAL;
    const literal = code >= LITERAL;
    const long = !literal && code >= LONG_COPY;
    const length = literal ? code - LITERAL + 1 : long ? code - LONG_COPY + 4 : (code >> 2) + 3;
    const next = at + (literal ? length : long ? 2 : 1);
    if (next > stored.length) throw damaged(`it holds ${made} bytes, not ${into.length}`);
    const end = made + length;
    if (end > into.length) throw damaged(`it holds more than ${into.length} bytes`);
    if (literal) {
      while (made < end) into[made++] = stored[at++]!;
    } else {
      const distance = 1 + (long ? stored.readUInt16BE(at) : ((code & 3) << 8) | stored[at]!);
      if (distance > made) throw damaged('it copies from before its start');
      for (; made < end; made++) into[made] = into[made - distance]!;
    }
    at = next;
  }
}

export const adc: Codec = { name: 'ADC', decode };
