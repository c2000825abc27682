// A new E01 set, in the layout of EnCase 6.
import { randomUUID } from 'node:crypto';
import { deflateSync } from 'node:zlib';
import { misuse, VdmountError } from '../../../base/error.js';
import { guidBytes } from '../../../base/guid.js';
import { printable } from '../../../base/text.js';
import { formatSize, MiB, SECTOR } from '../../../base/units.js';
import { compressBlocks } from '../../../codecs/compress.js';
import { ZEROS } from '../../../disk/buffers.js';
import type { Range } from '../../../disk/salvage.js';
import { sizeFrom } from '../../../options/values.js';
import type { Evidence } from '../../format.js';
import { ANY, checkOptions, oneOf, type OptionRule } from '../../writer-options.js';
import {
  blocksIn,
  packingWriter,
  type ImageWriter,
  type WriterRequest,
  type WriterSettings,
} from '../../writer.js';
import {
  DIGEST,
  DIGEST_CHECKED,
  ERRORS,
  HASH,
  HASH_CHECKED,
  MAX_ACQUISITION_ERRORS,
  MEDIA_TYPES,
  VOLUME,
  VOLUME_CHECKED,
} from '../layout.js';
import { CASE_FIELDS, headerSections } from './headers.js';
import { SegmentWriter, withAdler, type NewSection } from './segments.js';

const SECTORS_PER_CHUNK = 64;
const SECTOR_SIZES = [SECTOR, 1024, 2048, 4096];
/** As in other acquiring tools: under the 2 GiB at which old readers stop. */
const USUAL_SEGMENT = 1500 * MiB;
const SMALLEST_SEGMENT = MiB;
/** Counts of chunks, and sectors in the list of errors, have 32 bits. */
const LARGEST_NUMBER = 2 ** 32 - 1;
const IMAGE_OF_A_DEVICE = 3;
const COMPRESSIONS = { fast: { method: 'quickZlib', level: 1 }, best: { method: 'zlib', level: 2 } } as const;

const OPTIONS: Record<string, OptionRule> = {
  segment_size: ANY,
  compression: oneOf(...Object.keys(COMPRESSIONS)),
  ...Object.fromEntries(Object.keys(CASE_FIELDS).map((key) => [key, ANY])),
};

export function statedSectorSize({ sectorSize }: WriterSettings): number {
  return SECTOR_SIZES.find((known) => known === sectorSize) ?? SECTOR;
}

/** Other programs find a set's files by their names alone. */
async function checkNames({ name, list }: WriterRequest): Promise<void> {
  if (!/.\.e01$/is.test(name))
    throw misuse(
      `other programs open a set only if it is named like ${printable(name.replace(/\.[^.]*$/, ''))}.E01`,
    );
  const stem = name.slice(0, -2).toLowerCase();
  const stray = (await list()).find(
    (other) => other !== name && other.slice(0, -2).toLowerCase() === stem && /\d\d$/.test(other),
  );
  if (stray)
    throw new VdmountError(
      'EEXIST',
      `${printable(stray)} would be taken for one of its segments; choose another name`,
    );
}

function errorSections(unread: Range[], sectorSize: number, warn: WriterRequest['warn']): NewSection[] {
  const all = unread.map(({ offset, length }) => {
    const sector = Math.floor(offset / sectorSize);
    return { sector, sectors: Math.ceil((offset + length) / sectorSize) - sector };
  });
  const listed = all
    .filter(({ sector, sectors }) => Math.max(sector, sectors) <= LARGEST_NUMBER)
    .slice(0, MAX_ACQUISITION_ERRORS);
  if (listed.length < all.length)
    warn(
      `an E01 cannot list ${all.length - listed.length} of the unreadable ranges; --json and --audit list them all`,
    );
  if (listed.length === 0) return [];
  const header = Buffer.alloc(ERRORS.headerChecked);
  header.writeUInt32LE(listed.length);
  const entries = Buffer.alloc(listed.length * ERRORS.entrySize);
  for (const [index, entry] of listed.entries()) ERRORS.entry.write(entries, entry, index * ERRORS.entrySize);
  return [['error2', Buffer.concat([withAdler(header), withAdler(entries)])]];
}

function hashSections(hashes: Evidence['hashes']): NewSection[] {
  const [md5, sha1] = [Buffer.from(hashes.md5!, 'hex'), Buffer.from(hashes.sha1!, 'hex')];
  return [
    ['digest', withAdler(DIGEST.write(Buffer.alloc(DIGEST_CHECKED), { md5, sha1 }))],
    ['hash', withAdler(HASH.write(Buffer.alloc(HASH_CHECKED), { md5 }))],
  ];
}

/** `request.size` is whole sectors. */
export async function createWriter(request: WriterRequest): Promise<ImageWriter> {
  const { size, options, caseData = {} } = request;
  checkOptions('ewf', OPTIONS, options);
  const segmentSize = options.segment_size === undefined ? USUAL_SEGMENT : sizeFrom(options.segment_size);
  if (segmentSize < SMALLEST_SEGMENT) throw misuse('segment_size must be 1M or more');
  const sectorSize = statedSectorSize(request);
  const chunkSize = SECTORS_PER_CHUNK * sectorSize;
  const chunks = Math.ceil(size / chunkSize);
  if (size === 0) throw new VdmountError('EINVAL', 'an E01 cannot be empty');
  if (chunks > LARGEST_NUMBER)
    throw new VdmountError('EFBIG', `an E01 holds ${formatSize(LARGEST_NUMBER * chunkSize)} at most`);
  await checkNames(request);

  const { method, level } = COMPRESSIONS[options.compression === 'best' ? 'best' : 'fast'];
  const typeNamed = (name?: string): string | undefined =>
    Object.entries(MEDIA_TYPES).find(([, known]) => known === name)?.[0];
  const volume = VOLUME.write(Buffer.alloc(VOLUME_CHECKED), {
    ...{ chunks, sectorsPerChunk: SECTORS_PER_CHUNK, sectorSize, sectors: size / sectorSize },
    mediaType: Number(typeNamed(caseData['Media type']) ?? typeNamed('fixed')),
    mediaFlags: IMAGE_OF_A_DEVICE,
    compressionLevel: level,
    errorGranularity: 1,
    setId: guidBytes(randomUUID()),
  });
  const segments = new SegmentWriter(request, segmentSize, withAdler(volume));
  await segments.start(headerSections(options, caseData));

  // The format has no holes.
  const zeroChunk = deflateSync(ZEROS.subarray(0, chunkSize));
  let stored = 0;
  async function addZerosUpTo(end: number): Promise<void> {
    for (; stored < end; stored += chunkSize)
      await segments.addChunk(
        end - stored < chunkSize ? deflateSync(ZEROS.subarray(0, end - stored)) : zeroChunk,
        true,
      );
  }

  return packingWriter({
    blockSize: chunkSize,
    digests: ['md5', 'sha1'],
    async pack(data, offset, scratch) {
      const plain = blocksIn(data, chunkSize);
      const packed = await compressBlocks(method, plain, scratch);
      return async () => {
        await addZerosUpTo(offset);
        for (const [index, chunk] of plain.entries())
          await segments.addChunk(packed[index] ?? chunk, !!packed[index]);
        stored += data.length;
      };
    },
    async finish(evidence) {
      const { hashes, acquisitionErrors } = evidence!;
      await addZerosUpTo(size);
      await segments.finish([
        ...errorSections(acquisitionErrors, sectorSize, request.warn),
        ...hashSections(hashes),
      ]);
    },
  });
}
