// The values in a tar header.
import { decodeGuessing } from '../../base/encodings.js';
import { BINARY_NUMBER, BLOCK, TAR_HEADER } from './layout.js';

const SPACE = 0x20;

/** A tar names no encoding. Names that are not UTF-8 must stay distinct, or one file would replace another. */
export function textIn(field: Buffer): string {
  const end = field.indexOf(0);
  return decodeGuessing(end < 0 ? field : field.subarray(0, end));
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
