// MacBinary keeps a classic Mac file's two forks in one file, behind a header. Only its third version has a signature.
import { struct } from '../../base/struct.js';
import { alignUp, KiB } from '../../base/units.js';
import { hasMagic, type Sample } from '../../disk/sample.js';

export const BLOCK = 128;
export const HEADER = struct('BE', {
  nameLength: [1, 'u8'],
  name: [2, 63],
  type: [65, 4],
  dataLength: [83, 'u32'],
  resourceLength: [87, 'u32'],
  signature: [102, 4],
  secondHeaderLength: [120, 'u16'],
  crc: [124, 'u16'],
});
const ALWAYS_ZERO = [0, 74, 82];
/** The first version leaves the rest of the header empty. */
const FIRST_VERSION_END = 101;
/** A transfer pads a file to its own blocks. */
const MOST_PADDING = KiB;

/** XMODEM's. */
function crc16(bytes: Buffer): number {
  let crc = 0;
  for (const byte of bytes) {
    crc ^= byte << 8;
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff;
  }
  return crc;
}

const isFirstVersion = (head: Buffer): boolean => !head.subarray(FIRST_VERSION_END, BLOCK - 2).some(Boolean);
const crcHolds = (head: Buffer): boolean =>
  crc16(head.subarray(0, HEADER.offsetOf('crc'))) === HEADER.read(head).crc;

export const isSound = (head: Buffer): boolean => isFirstVersion(head) || crcHolds(head);

export function probeMacBinary({ head, size }: Sample): boolean {
  const { nameLength, name, dataLength, resourceLength, signature } = HEADER.read(head);
  if (ALWAYS_ZERO.some((at) => head[at]) || nameLength < 1 || nameLength > name.length) return false;
  if (hasMagic(signature, 'mBIN')) return true;
  if (name.subarray(0, nameLength).includes(0) || dataLength + resourceLength === 0) return false;
  if (!isFirstVersion(head) && crcHolds(head)) return true;
  // Such a header is too unlikely a start for a disk, even if the file has been cut.
  const hasTypeAndCreator = /^[ -~]{8}/.test(head.toString('latin1', HEADER.offsetOf('type'), BLOCK));
  if (isFirstVersion(head) && hasTypeAndCreator && !name.subarray(nameLength).some(Boolean)) return true;
  const padding = size - BLOCK - (resourceLength ? alignUp(dataLength, BLOCK) + resourceLength : dataLength);
  return padding >= 0 && padding < MOST_PADDING;
}
