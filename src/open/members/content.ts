// What a file in an archive is, as far as its first bytes tell. A compressed one is judged by what it holds.
import { posix } from 'node:path';
import { hasCode } from '../../base/error.js';
import { KiB } from '../../base/units.js';
import { headOf } from '../../codecs/stream/packed-stream.js';
import { fromBytes, padded } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import {
  hasBootSignature,
  hasMagic,
  sampleOf,
  startsWith,
  type Probe,
  type Sample,
} from '../../disk/sample.js';
import { wrapperNamed } from '../../formats/table.js';
import { layoutOf } from '../../volumes/disk-layout.js';
import { innerName, isCompressor, type Compressor } from '../../wrappers/compressed/probe.js';
import { objectionToText } from '../../wrappers/text-files.js';
import { signedAs } from '../recognise/content.js';

export interface MemberContent {
  /** `featureless` may be a wiped or encrypted disk. `foreign` is a kind of file that is no disk. */
  shows: 'image' | 'raw' | 'packed' | 'featureless' | 'foreign';
  /** Unless the file is compressed, and too long to tell. */
  size?: number;
  compressed?: true;
}

/** A smaller file with a partition table is only a copy of that table. */
export const SMALLEST_DISK = 64 * KiB;
const SMALLEST_FLOPPY = 160 * KiB;
const LOOK = 128 * KiB;

/** Programs, documents, and what a boot loader loads. */
const FOREIGN: Probe[] = [
  startsWith('\x7fELF', '\x27\x05\x19\x56', '\xd0\x0d\xfe\xed', '\xd7\xb7\xab\x1e', '070701', '070702'),
  startsWith('ANDROID!', 'VNDRBOOT', 'AVB0\0', '\x89PNG\r\n', '\xff\xd8\xff', '%PDF-'),
  // Linux for ARM, ARM64 and RISC-V.
  ({ head }) =>
    hasMagic(head, '\x18\x28\x6f\x01', 36) || ['ARM\x64', 'RSC\x05'].some((mark) => hasMagic(head, mark, 56)),
  ({ head }) => hasBootSignature(head) && hasMagic(head, 'HdrS', 514),
  ({ head }) => hasMagic(head, 'MZ') && hasMagic(head, 'PE\0\0', head.readUInt16LE(60)),
  (sample) => objectionToText(sample) !== undefined,
];

const isBootable = ({ head, size }: Sample): boolean => size >= SMALLEST_FLOPPY && hasBootSignature(head);

async function contentWithin(file: Disk, name: string, method: Compressor): Promise<MemberContent> {
  const head = await headOf({ name, method, stored: file }, LOOK).catch((error: unknown) => {
    if (!hasCode(error, 'EIO', 'ENOTSUP')) throw error;
  });
  // What is wrong with it is told if it is chosen.
  if (!head) return { shows: 'packed' };
  const size = head.length < LOOK ? head.length : undefined;
  const start = padded(fromBytes(head), size ?? 2 ** 40);
  return { shows: (await contentOf(start, innerName(name), true)).shows, size, compressed: true };
}

export async function contentOf(file: Disk, path: string, isInner = false): Promise<MemberContent> {
  const { size } = file;
  const sample = await sampleOf(file, posix.basename(path));
  const signed = signedAs(sample);
  if (signed && isCompressor(signed) && !isInner) return contentWithin(file, sample.name, signed);
  if (signed) return { shows: wrapperNamed(signed) ? 'packed' : 'image', size };
  if (size >= SMALLEST_DISK && (await layoutOf(file))) return { shows: 'raw', size };
  if (FOREIGN.some((probe) => probe(sample))) return { shows: 'foreign', size };
  return { shows: isBootable(sample) ? 'raw' : 'featureless', size };
}
