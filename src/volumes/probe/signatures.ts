// Volumes that a signature alone tells, with a label at a fixed place.
import { KiB } from '../../base/units.js';
import { hasMagic } from '../../disk/sample.js';
import { paddedText, type VolumeProbe } from './volume.js';

type Label = [at: number, length: number, encoding?: BufferEncoding];
type Signature = [type: string, name: string, at: number, magic: string, label?: Label];

const SIGNATURES: Signature[] = [
  ['bcache', 'bcache member', 4 * KiB + 24, '\xc6\x85\x73\xf6\x4e\x1a\x45\xca'],
  ['bcachefs', 'bcachefs', 4 * KiB + 24, '\xc6\x85\x73\xf6\x66\xce\x90\xa9', [4 * KiB + 72, 32]],
  ['DM_verity_hash', 'dm-verity hashes', 0, 'verity\0\0'],
  ['ceph_bluestore', 'Ceph BlueStore', 0, 'bluestore block device'],
  ['cs_fvault2', 'Core Storage', 88, 'CS\x01\0\0\0\x04\0'],
  ['f2fs', 'F2FS', KiB, '\x10\x20\xf5\xf2', [KiB + 124, 1024, 'utf16le']],
  ['erofs', 'EROFS', KiB, '\xe2\xe1\xf5\xe0', [KiB + 64, 16]],
  ['squashfs', 'SquashFS', 0, 'hsqs'],
  ['cramfs', 'cramfs', 16, 'Compressed ROMFS', [48, 16]],
  ['romfs', 'romfs', 0, '-rom1fs-', [16, 128]],
  ['jfs', 'JFS', 32 * KiB, 'JFS1', [32 * KiB + 152, 16]],
  ['reiserfs', 'ReiserFS', 64 * KiB + 52, 'ReIsEr', [64 * KiB + 100, 16]],
  ['hpfs', 'HPFS', 8 * KiB, '\x49\xe8\x95\xf9'],
  ['befs', 'BeFS', 544, '1SFB', [512, 32]],
  ['iso9660', 'High Sierra', 32 * KiB + 9, 'CDROM', [32 * KiB + 48, 32]],
];

export const bySignature: VolumeProbe = (head) => {
  const found = SIGNATURES.find(([, , at, magic]) => hasMagic(head, magic, at));
  if (!found) return undefined;
  const [type, name, , , [at, length, encoding] = [0, 0]] = found;
  return { type, name, label: paddedText(head.subarray(at, at + length), encoding) };
};
