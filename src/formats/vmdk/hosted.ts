// Hosted sparse extents, plain and compressed.
import { zlib } from '../../codecs/block.js';
import type { Codec } from '../../disk/packed/codec.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { toNumber, type RecordOf } from '../../base/struct.js';
import { alignDown, KiB, SECTOR } from '../../base/units.js';
import { hasMagic } from '../../disk/sample.js';
import { maybePadded } from '../last-block.js';
import type { Place, Sparse } from './grain-map.js';
import {
  COMPRESSION,
  DIRECTORY_IN_FOOTER,
  ENTRY_BYTES,
  FLAG,
  FOOTER_MARKER_TYPE,
  GRAIN_MARKER,
  HOSTED_HEADER,
  HOSTED_MAGIC,
  LINE_ENDS,
  MAX_COMPRESSED_GRAIN_BYTES,
  METADATA_MARKER,
  NEWEST_HOSTED_VERSION,
  ZEROED_ENTRY,
} from './layout.js';

type Header = RecordOf<typeof HOSTED_HEADER>;

/** Some exporters pad a stream after its end marker. */
const FOOTER_SEARCH_BYTES = 128 * KiB;
const QEMU_TABLE_ENTRIES = 512;

export function readHostedHeader(head: Buffer): Header {
  const header = HOSTED_HEADER.read(head);
  if (header.version > NEWEST_HOSTED_VERSION) {
    throw unsupported(`vdmount cannot read sparse extents of version ${header.version}`);
  }
  if (header.flags & FLAG.lineEnds && !hasMagic(header.lineEnds, LINE_ENDS)) {
    throw damaged('the line-end check in the header fails: the file may have been transferred as text');
  }
  return header;
}

async function readFooter(file: Disk): Promise<{ header: Header; padded: boolean }> {
  const end = alignDown(file.size, SECTOR);
  const length = Math.min(end, FOOTER_SEARCH_BYTES);
  const tail = await readBytes(file, end - length, length, 'the footer');
  for (let at = length - SECTOR; at >= SECTOR; at -= SECTOR) {
    const { bytes, type } = METADATA_MARKER.read(tail, at - SECTOR);
    if (bytes !== 0 || type !== FOOTER_MARKER_TYPE || !hasMagic(tail, HOSTED_MAGIC, at)) continue;
    return {
      header: readHostedHeader(tail.subarray(at)),
      padded: end - length + at + 2 * SECTOR !== file.size,
    };
  }
  throw damaged('the stream has no footer: the file may be truncated');
}

/** Decodes the grain at `offset`, which must say so itself if it has a marker. */
function grainCodec(offset: number, grainSize: number, marked: boolean): Codec {
  function faultIn(stored: Buffer): string | undefined {
    if (!marked) return undefined;
    if (stored.length < GRAIN_MARKER.size) return 'it is cut short';
    const { sector, bytes } = GRAIN_MARKER.read(stored);
    if (Number(sector) !== offset / SECTOR)
      return `its marker is for sector ${sector}, not ${offset / SECTOR}`;
    return GRAIN_MARKER.size + bytes > stored.length ? 'it is cut short' : undefined;
  }

  const streamIn = (stored: Buffer): Buffer =>
    stored.subarray(faultIn(stored) ? stored.length : marked ? GRAIN_MARKER.size : 0);

  return {
    name: zlib.name,
    method: zlib.method,
    streamIn,
    decode(stored, into) {
      const fault = faultIn(stored);
      if (fault) throw damaged(fault);
      return (into.length < grainSize ? maybePadded(zlib, grainSize) : zlib).decode(streamIn(stored), into);
    },
  };
}

/** Tables give no lengths. Bounding a grain by the next saves a read of its marker, and lets reads merge. */
function compressedGrainLocator(file: Disk, header: Header, size: number): Sparse['pack'] {
  const grainSize = header.grain * SECTOR;
  if (grainSize > MAX_COMPRESSED_GRAIN_BYTES) throw damaged(`the grain size is invalid (${grainSize} bytes)`);
  // Deflate spends nine bits on a byte at worst.
  const longest = grainSize + grainSize / 8 + SECTOR;
  const marked = (header.flags & FLAG.markers) !== 0;
  return (offset, at, next = Infinity) => {
    return {
      file,
      at,
      storedLength: Math.min(longest, next - at),
      size: Math.min(grainSize, size - offset),
      codec: grainCodec(offset, grainSize, marked),
    };
  };
}

export async function openHosted(file: Disk, head: Buffer): Promise<Sparse> {
  const first = readHostedHeader(head);
  const { header, padded } =
    first.directoryAt === DIRECTORY_IN_FOOTER ? await readFooter(file) : { header: first, padded: false };
  const { flags, compression, tableEntries } = header;
  if (compression > COMPRESSION.zlib)
    throw unsupported(`vdmount cannot read compression method ${compression}`);
  const compressed = compression === COMPRESSION.zlib;
  if (flags & FLAG.compressed && !compressed)
    throw damaged('the header marks grains as compressed, but not how');
  const capacity = header.capacity * SECTOR;
  const firstFree = Math.max(ZEROED_ENTRY + 1, header.descriptorAt === 1 ? 1 + header.descriptorLength : 0);

  function place(entries: Buffer, at: number): Place {
    const sector = entries.readUInt32LE(at);
    if (sector >= firstFree) return sector * SECTOR;
    if (sector === 0) return 'parent';
    return sector === ZEROED_ENTRY && flags & FLAG.zeroedGrains ? 'zero' : 'lost';
  }

  return {
    capacity,
    grainSize: header.grain * SECTOR,
    tableEntries,
    entryBytes: ENTRY_BYTES,
    directoryAt: toNumber(header.directoryAt, 'the place of the grain directory') * SECTOR,
    table: place,
    grain: place,
    pack: compressed ? compressedGrainLocator(file, header, capacity) : undefined,
    qemuIncompatible:
      padded || tableEntries > QEMU_TABLE_ENTRIES || Number(header.grainsAt) * SECTOR > file.size,
  };
}
