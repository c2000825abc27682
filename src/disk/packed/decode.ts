// Decoding blocks whose stored bytes are at hand: on this thread, or in batches on the shim's.
import { nativeCodec, type Method } from '../../native/codec.js';
import { isDamage, MOST_INLINE, type Codec } from './codec.js';
import { explain } from '../../base/error.js';
import { joinAll } from '../io.js';
import { KiB } from '../../base/units.js';

export interface Decoding {
  codec: Codec;
  stored: Buffer;
  into: Buffer;
  /** Set if the block turns out to be damaged. */
  damage?: string;
}

/** Decoded bytes in a batch: enough to pay for the hand-off, and few enough to share out a 1 MiB read. */
const BATCH = 256 * KiB;
/**
 * While this thread decodes, it cannot see requests that are waiting. So now and then a lone block
 * goes to the pool anyway: if others are waiting they arrive meanwhile, and follow it there.
 */
const MOST_INLINE_IN_A_ROW = 64;
/** Once blocks have overlapped, this many lone ones go to the pool too, since their callers are probably many. */
const LONE_BLOCKS_POOLED = 8;

let loneInARow = LONE_BLOCKS_POOLED;

async function decodeHere(decoding: Decoding): Promise<void> {
  const { codec, stored, into } = decoding;
  try {
    await codec.decode(stored, into);
  } catch (error) {
    if (!isDamage(error)) throw error;
    decoding.damage = `a ${codec.name} block is damaged: ${explain(error).reason}`;
  }
}

async function decodeOnPool(batch: Decoding[]): Promise<void> {
  const steps: (Method | Buffer)[] = [];
  for (const { codec, stored, into } of batch)
    steps.push(codec.method!, codec.streamIn?.(stored) ?? stored, into);
  const made = await nativeCodec.transcodeBatch(steps);
  for (const [index, decoding] of batch.entries()) {
    if (made[index] !== decoding.into.length) await decodeHere(decoding);
  }
}

/** `alone`: someone waits for these, and nothing else is being decoded. Throws for anything but damage. */
export function decodeAll(decodings: Decoding[], alone: boolean): Promise<void> {
  const total = decodings.reduce((sum, { into }) => sum + into.length, 0);
  if (!alone) loneInARow = 0;
  else if (total <= MOST_INLINE) {
    const inline = ++loneInARow - LONE_BLOCKS_POOLED;
    if (inline > 0 && inline % MOST_INLINE_IN_A_ROW !== 0) return joinAll(decodings.map(decodeHere));
  }
  const batches: Decoding[][] = [];
  const unbatched: Decoding[] = [];
  let room = 0;
  for (const decoding of decodings) {
    if (decoding.codec.method === undefined) {
      unbatched.push(decoding);
      continue;
    }
    if (room <= 0) {
      batches.push([]);
      room = Math.min(BATCH, total / 2);
    }
    batches.at(-1)!.push(decoding);
    room -= decoding.into.length;
  }
  return joinAll([...batches.map(decodeOnPool), ...unbatched.map(decodeHere)]);
}
