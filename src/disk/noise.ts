import { SECTOR } from '../base/units.js';

/** 512 random bytes have about 221 values. The chance of fewer than this is below 2^-100. */
const FEWEST_IN_NOISE = 160;

const seen = new Uint8Array(256);

/** Whether every sector looks like what a cipher gives under a wrong key. */
export function isNoise(bytes: Buffer): boolean {
  for (let start = 0; start + SECTOR <= bytes.length; start += SECTOR) {
    let values = 0;
    seen.fill(0);
    for (let at = start; at < start + SECTOR; at++) {
      values += 1 - seen[bytes[at]!]!;
      seen[bytes[at]!] = 1;
    }
    if (values < FEWEST_IN_NOISE) return false;
  }
  return true;
}
