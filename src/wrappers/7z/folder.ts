// How a folder of a 7z archive is decoded: by a library where there is one for its coders, or else by 7-Zip.
import { slice } from '../../disk/compose.js';
import { FILTER, suitsLiblzma, type FilterChain } from '../../codecs/stream/method.js';
import type { PackedStream } from '../../codecs/stream/packed-stream.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../base/error.js';
import type { WrapperOpener } from '../wrapper.js';
import { CODER } from './layout.js';
import { throughProgram } from './program.js';
import { chainOf, sum, type Coder, type Folder } from './streams.js';

const ALONE = new Map<string, PackedStream['method']>([
  [CODER.copy, 'stored'],
  [CODER.deflate, 'deflate'],
  [CODER.bzip2, 'bzip2'],
  [CODER.zstd, 'zstd'],
]);
const COMPRESSORS = new Map<string, number>([
  [CODER.lzma, FILTER.lzma],
  [CODER.lzma2, FILTER.lzma2],
]);
/** RISC-V is left out, since few systems have a liblzma that knows it. */
const FILTERS = new Map<string, number>([
  ['03', FILTER.delta],
  ['03030103', FILTER.x86],
  ['03030205', FILTER.powerpc],
  ['03030401', FILTER.ia64],
  ['03030501', FILTER.arm],
  ['03030701', FILTER.armThumb],
  ['03030805', FILTER.sparc],
  ['0a', FILTER.arm64],
]);
const MAX_FILTERS = 4;

function filterChain(chain: Coder[], size: number): FilterChain | undefined {
  const ids = chain.map(({ id }, index) => (index === chain.length - 1 ? COMPRESSORS : FILTERS).get(id));
  if (ids.length > MAX_FILTERS || ids.includes(undefined)) return undefined;
  return { size, filters: chain.map(({ properties }, index) => ({ id: ids[index]!, properties })) };
}

function byLibrary(
  chain: Coder[],
  stored: Disk,
  size: number,
): Pick<PackedStream, 'method' | 'stored'> | undefined {
  if (chain.some(({ id, properties }) => id === CODER.lzma && !suitsLiblzma(properties))) return undefined;
  const only = chain.length === 1 ? chain[0] : undefined;
  const method = (only && ALONE.get(only.id)) ?? filterChain(chain, size);
  return method && { method, stored };
}

export function isStored(folder: Folder): boolean {
  return folder.unpackSizes.length === 1 && chainOf(folder)?.[0]?.id === CODER.copy;
}

export function streamOf({ file }: WrapperOpener, folder: Folder): PackedStream {
  const { at, size, crc32, parts, record } = folder;
  const [chain, storedSize] = [chainOf(folder), sum(folder.packedSizes)];
  if (chain?.some(({ id }) => id === CODER.aes) ?? record.includes(CODER.aes, 0, 'hex'))
    throw unsupported('the archive is encrypted: unpack it first, with 7-Zip and the password');
  if (at + storedSize > file.size) throw damaged('the archive is truncated: it ends within its data');
  if (isStored(folder) && size !== storedSize) throw damaged('a stored file has two different sizes');
  const stored = slice(file, at, storedSize);
  const decoding = (chain && byLibrary(chain, stored, size)) ?? {
    stored,
    method: throughProgram(folder),
  };
  return { name: `folder at ${at}`, size, crc32, parts, isLocal: file.stats !== undefined, ...decoding };
}
