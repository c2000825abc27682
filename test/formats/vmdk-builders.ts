// Extents that qemu-img cannot write, built from the specification without the reader's layouts.
import { deflateSync } from 'node:zlib';

const sectors = (bytes) => Math.ceil(bytes / 512);
const padded = (...parts) => Buffer.concat(parts, sectors(Buffer.concat(parts).length) * 512);
const isBlank = (bytes) => bytes.equals(Buffer.alloc(bytes.length));

/** Little-endian numbers of one width, in whole sectors. */
function words(width, values) {
  const bytes = Buffer.alloc(values.length * width);
  values.forEach((value = 0, index) =>
    width === 4 ? bytes.writeUInt32LE(value, index * 4) : bytes.writeBigUInt64LE(BigInt(value), index * 8),
  );
  return padded(bytes);
}

export function descriptor(type, extents, { cid = 'aaaa0001', parentCid = 'ffffffff', hint, ddb = [] } = {}) {
  return [
    '# Disk DescriptorFile',
    'version=1',
    `CID=${cid}`,
    `parentCID=${parentCid}`,
    `createType="${type}"`,
    ...(hint ? [`parentFileNameHint="${hint}"`] : []),
    '',
    '# Extent description',
    ...extents,
    '',
    '# The Disk Data Base',
    '#DDB',
    'ddb.adapterType = "ide"',
    ...ddb,
    '',
  ].join('\n');
}

/** A streamOptimized file as exporters write it: markers throughout, and the directory's place in a footer. */
export function stream(bytes, { grain = 65536, wholeLast = false, roundUp = false, text } = {}) {
  const capacity = roundUp ? Math.ceil(bytes.length / grain) * grain : bytes.length;
  const header = (directory) => {
    const block = Buffer.alloc(512);
    block.write('KDMV');
    block.writeUInt32LE(3, 4);
    block.writeUInt32LE(0x30001, 8);
    words(8, [capacity / 512, grain / 512, 1, 2]).copy(block, 12, 0, 32);
    block.writeUInt32LE(512, 44);
    block.writeBigInt64LE(BigInt(directory), 56);
    block.writeUInt32LE(3, 64);
    block.write('\n \r\n\x01', 73);
    return block;
  };
  text ??= descriptor('streamOptimized', [`RDONLY ${bytes.length / 512} SPARSE "made.vmdk"`]);
  const parts = [header(-1), Buffer.concat([Buffer.from(text)], 1024)];
  let end = 3;
  const add = (part) => (parts.push(part), (end += part.length / 512) - part.length / 512);
  const metadata = (type, content) => (add(words(4, [content.length / 512, 0, 0, type])), add(content));
  const directory = [];
  for (let first = 0; first < bytes.length; first += 512 * grain) {
    const table = Array.from({ length: 512 }, (_, index) => {
      const offset = first + index * grain;
      const data = bytes.subarray(offset, offset + grain);
      if (isBlank(data)) return 0;
      const packed = deflateSync(wholeLast ? Buffer.concat([data], grain) : data);
      return add(padded(words(4, [offset / 512, 0, packed.length]).subarray(0, 12), packed));
    });
    directory.push(table.some(Boolean) ? metadata(1, words(4, table)) : 0);
  }
  metadata(3, header(metadata(2, words(4, directory))));
  return Buffer.concat([...parts, Buffer.alloc(512)]);
}

/** A VMFS sparse extent that holds the sectors for which `holds` is true. */
export function cowd(bytes, holds) {
  const count = Math.ceil(bytes.length / 512 / 4096);
  const [directory, parts] = [[], []];
  let end = 5;
  for (let table = 0; table < count; table++) {
    const held = Array.from({ length: 4096 }, (_, index) => table * 4096 + index).filter(
      (sector) => sector * 512 < bytes.length && holds(sector),
    );
    directory.push(held.length > 0 ? end : 0);
    if (held.length === 0) continue;
    const entries = Array(4096).fill(0);
    end += 32;
    for (const sector of held) entries[sector % 4096] = end++;
    parts.push(words(4, entries), ...held.map((sector) => bytes.subarray(sector * 512, sector * 512 + 512)));
  }
  const header = Buffer.concat([words(4, [0x44574f43, 1, 3, bytes.length / 512, 1, 4, count, end])], 2048);
  return Buffer.concat([header, words(4, directory), ...parts]);
}

/** A seSparse extent of 4 KiB grains. `stateOf` gives 0 (absent), 1 (unmapped), 2 (zero) or 3 (stored). */
export function seSparse(bytes, stateOf, { dirty = 0, firstGrain = 0 } = {}) {
  const count = Math.ceil(bytes.length / 4096 / 4096);
  const grains = [Buffer.alloc(firstGrain * 4096)];
  const entries = Array.from({ length: count * 4096 }, (_, grain) => {
    const state = grain * 4096 < bytes.length ? BigInt(stateOf(grain)) : 0n;
    if (state !== 3n) return state << 60n;
    const index = BigInt(firstGrain + grains.push(bytes.subarray(grain * 4096, grain * 4096 + 4096)) - 2);
    return (3n << 60n) | ((index & 0xfffn) << 48n) | (index >> 12n);
  });
  const header = [0xcafebabe, 0x200000001, bytes.length / 512, 8, 64, 0, 0, 0, 0, 0, 1, 1, 0, 0, 0, 0];
  return Buffer.concat([
    words(8, [...header, 2, 1, 3, count * 64, 0, 0, 0, 0, 3 + count * 64, 0]),
    words(8, [0xcafecafe, count, 1, dirty]),
    words(
      8,
      Array.from({ length: count }, (_, table) => (1n << 60n) | BigInt(table)),
    ),
    words(8, entries),
    ...grains,
  ]);
}
