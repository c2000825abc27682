// The values in a tar header.
import { BINARY_NUMBER, BLOCK, TAR_HEADER } from './layout.js';

const SPACE = 0x20;

/** A byte a character. Names are decoded once they are whole. */
export function textIn(field: Buffer): string {
  const end = field.indexOf(0);
  return field.toString('latin1', 0, end < 0 ? undefined : end);
}

/** NaN if the field holds no number. */
export function numberIn(field: Buffer): number {
  if (field[0] === BINARY_NUMBER) return field.subarray(1).reduce((value, byte) => value * 256 + byte, 0);
  const digits = textIn(field).trim();
  return /^[0-7]*$/.test(digits) ? parseInt(`0${digits}`, 8) : NaN;
}

/** The checksum counts its own field as spaces. Some old writers added the bytes as signed. */
export function checksumHolds(block: Buffer): boolean {
  let [sum, negative] = [0, 0];
  const [start, field] = [TAR_HEADER.offsetOf('checksum'), TAR_HEADER.read(block).checksum];
  for (let at = 0; at < BLOCK; at++) {
    const byte = at >= start && at < start + field.length ? SPACE : block[at]!;
    sum += byte;
    negative += byte >>> 7;
  }
  return [sum, sum - 256 * negative].includes(numberIn(field));
}
