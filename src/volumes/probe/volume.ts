// What is known of a volume, and the helpers that its probes share.
import type { Disk } from '../../disk/disk.js';

export interface Volume {
  /** As blkid names it, where blkid knows it: `ext4`, `vfat`, `crypto_LUKS`. */
  type: string;
  /** For people: `FAT32`, `LUKS2`. */
  name: string;
  /** As stored, so not yet safe to print. */
  label?: string;
  /** How many bytes it says that it covers. */
  size?: number;
  /** The sector size that it was made for, if it records one. */
  sectorSize?: number;
}

export interface Match extends Volume {
  /** For a label that lies beyond the first bytes. Throws if the way there is damaged. */
  readLabel?(volume: Disk): Promise<string | undefined>;
}

/** Given a volume's first bytes, padded with zeros to `HEAD_SIZE`. Never throws. */
export type Probe = (head: Buffer) => Match | undefined;

/** A field of text that is padded with NULs or spaces. */
export function paddedText(field: Buffer, encoding: BufferEncoding = 'utf8'): string {
  return field.toString(encoding).split('\0')[0]!.trimEnd();
}

export function utf16be(bytes: Buffer): string {
  return Buffer.from(bytes.subarray(0, bytes.length & ~1))
    .swap16()
    .toString('utf16le');
}

export function isPowerOfTwo(value: number, least: number, most: number): boolean {
  return value >= least && value <= most && Number.isInteger(Math.log2(value));
}
