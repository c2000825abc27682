// What is known of a volume, and the helpers that its probes share.
import { isAscii } from 'node:buffer';
import { decode } from '../../base/encodings.js';
import type { Disk } from '../../disk/disk.js';

export interface VolumeSignature {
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

export interface ProbedVolume extends VolumeSignature {
  /** For a label that lies beyond the first bytes. Throws if the way there is damaged. */
  readLabel?(volume: Disk): Promise<string | undefined>;
}

/** Given a volume's first bytes, padded with zeros to `HEAD_SIZE`. Never throws. */
export type VolumeProbe = (head: Buffer) => ProbedVolume | undefined;

/** A field of text that is padded with NULs or spaces. `encoding` is that of a field which is not ASCII. */
export function paddedText(field: Buffer, encoding = 'utf-8'): string {
  const isPlain = isAscii(field) && !encoding.startsWith('utf');
  return decode(field, isPlain ? 'utf-8' : encoding)
    .split('\0')[0]!
    .trimEnd();
}
