// What the kinds of compressed file have in common.
import {
  indexedDisk,
  largestBlock,
  MAX_BLOCK,
  SMALL_BLOCK,
  type BlockIndex,
} from '../../codecs/stream/indexed.js';
import { unpackOnce, type Packed } from '../../codecs/stream/unpack-once.js';
import type { Disk } from '../../disk/disk.js';
import { salvageFor } from '../../disk/salvage.js';
import { withWarn } from '../../base/report.js';
import { formatSize } from '../../base/units.js';
import type { InnerFile, WrapperOpener } from '../wrapper.js';
import { innerName, type Compressor } from './probe.js';

export function innerFile({ name }: WrapperOpener, kind: Compressor, file: Disk, how?: string): InnerFile {
  const inner = innerName(name);
  const suffix = name.startsWith(inner) ? name.slice(inner.length) : undefined;
  return { file, name: inner, suffix, facts: [['Compression', how ? `${kind}, ${how}` : kind]] };
}

/** Nothing if the blocks are too few or too large for that to pay. */
export function inPlace(opener: WrapperOpener, kind: Compressor, index: BlockIndex): InnerFile | undefined {
  const [count, largest] = [index.ends.length, largestBlock(index)];
  if (count < 2 || largest > MAX_BLOCK || largest === index.ends.at(-1)) return undefined;
  // These offsets count in the unpacked file, which need not be the disk.
  const log = withWarn(opener.log, (fields, message) =>
    opener.log.warn({ ...fields, unpacked: true }, message),
  );
  const file = indexedDisk(opener.unpacking, index, salvageFor({ ...opener, log }));
  const how = `read in place: ${count} blocks of up to ${formatSize(largest)}`;
  return { ...innerFile(opener, kind, file, how), largeBlocks: largest > SMALL_BLOCK };
}

export async function unpacked(
  opener: WrapperOpener,
  kind: Compressor,
  known: Pick<Packed, 'size' | 'likelySize' | 'alone'> = {},
): Promise<InnerFile> {
  const file = await unpackOnce(opener.unpacking, {
    name: kind,
    stored: opener.file,
    method: kind,
    ...known,
  });
  return innerFile(opener, kind, file, 'unpacked into the cache');
}
