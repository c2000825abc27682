import { SECTOR } from '../base/units.js';

/** A sector of noise has 221 different bytes, give or take 5. */
const FEWEST_IN_NOISE = 170;

/** Whether every sector looks like what a cipher gives under a wrong key. */
export function isNoise(bytes: Buffer): boolean {
  for (let at = 0; at + SECTOR <= bytes.length; at += SECTOR) {
    if (new Set(bytes.subarray(at, at + SECTOR)).size < FEWEST_IN_NOISE) return false;
  }
  return true;
}
