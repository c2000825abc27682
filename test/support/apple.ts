// DMGs, sparse images and sparse bundles, laid out as hdiutil lays them out.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { crc32, deflateSync } from 'node:zlib';
import { pack } from './nbd.js';

const ascii = (text) => Buffer.from(text, 'latin1');
const isZero = (block) => block.every((byte) => byte === 0);

function piecesOf(bytes, size) {
  return Array.from({ length: Math.ceil(bytes.length / size) }, (_, index) =>
    bytes.subarray(index * size, (index + 1) * size),
  );
}

/** Literals, and both kinds of copy wherever a byte repeats. */
function adc(block) {
  const out = [];
  for (let at = 0; at < block.length;) {
    let same = 0;
    while (at > 0 && same < 67 && block[at + same] === block[at - 1]) same++;
    const literal = block.subarray(at, at + 128);
    if (same > 18) out.push(0x40 + same - 4, 0, 0);
    else if (same > 2) out.push((same - 3) << 2, 0);
    else out.push(0x7f + literal.length, ...literal);
    at += same > 2 ? same : literal.length;
  }
  return Buffer.from(out);
}

/** One LZVN block of literals. */
function lzfse(block) {
  const literals = piecesOf(block, 256).flatMap((piece) => [Buffer.of(0xe0, 256 - 16), piece]);
  const payload = Buffer.concat([...literals, Buffer.of(6, 0, 0, 0, 0, 0, 0, 0)]);
  const lengths = Buffer.from(Uint32Array.of(block.length, payload.length).buffer);
  return Buffer.concat([ascii('bvxn'), lengths, payload, ascii('bvx$')]);
}

const CODECS = {
  raw: [1, (block) => block],
  adc: [0x80000004, adc],
  zlib: [0x80000005, (block) => deflateSync(block)],
  bzip2: [0x80000006, (input) => execFileSync('bzip2', { input })],
  lzfse: [0x80000007, lzfse],
  'stored lzfse': [
    0x80000007,
    (block) => pack(ascii('bvx-'), Buffer.from(Uint32Array.of(block.length).buffer), block, ascii('bvx$')),
  ],
  lzma: [0x80000008, (input) => execFileSync('xz', ['-0', '--check=none'], { input })],
  unknown: [0x80000009, (block) => block],
};

const DIGESTS = {
  crc32: [2, (bytes) => pack([4, crc32(bytes)])],
  md5: [4, (bytes) => createHash('md5').update(bytes).digest()],
};

function propertyList(tables) {
  const entries = tables.map(
    (table, index) =>
      `<dict><key>Data</key><data>\n${table.toString('base64').replace(/.{52}/g, '$&\n\t\t')}</data>` +
      `<key>ID</key><string>${index}</string><key>Name</key><string>part ${index}</string></dict>`,
  );
  return Buffer.from(
    '<?xml version="1.0" encoding="UTF-8"?>\n<plist version="1.0"><dict><key>resource-fork</key><dict>' +
      `<key>blkx</key><array>${entries.join('')}</array></dict></dict></plist>\n`,
  );
}

function resourceFork(tables) {
  const data = pack(...tables.flatMap((table) => [[4, table.length], table]));
  let at = 0;
  const references = tables.map((table, index) =>
    pack([2, index], [2, 0xffff], [4, (at += 4 + table.length) - 4 - table.length], [4, 0]),
  );
  const types = pack([2, 0], ascii('blkx'), [2, tables.length - 1], [2, 10], ...references);
  const header = pack([4, 256], [4, 256 + data.length], [4, data.length], [4, 28 + types.length]);
  return pack(
    header,
    Buffer.alloc(240),
    data,
    header,
    Buffer.alloc(8),
    [2, 28],
    [2, 28 + types.length],
    types,
  );
}

type DmgOptions = Partial<
  Record<'chunk' | 'chunksPerTable' | 'lead' | 'segments' | 'id', number> & {
    codecs: string[];
    digest: string;
    fork: boolean;
    edit: (table: Buffer, number: number) => Buffer;
  }
>;

/**
 * The files of a DMG. `codecs` take turns, and so do the two types of chunk for zeros. `lead` bytes come before
 * each data fork. `edit` may change each block table.
 */
export function dmgFiles(bytes, options: DmgOptions = {}) {
  const { codecs = ['zlib', 'raw'], chunk = 65_536, chunksPerTable = 3, digest = 'crc32' } = options;
  const { fork = false, lead = 0, segments = 1, id = 1, edit = (table) => table } = options;
  const [digestType, digestOf] = DIGESTS[digest];
  const field = (value) => Buffer.concat([pack([4, digestType], [4, 8 * value.length]), value], 136);
  const [data, sums] = [[], []];
  let [length, turn, zeros] = [0, 0, 0];
  const tables = piecesOf(bytes, chunk * chunksPerTable).map((part, number) => {
    const checked = [];
    const entries = piecesOf(part, chunk).map((block, index) => {
      const [type, encode] = isZero(block)
        ? [2 * (++zeros % 2), () => Buffer.alloc(0)]
        : CODECS[codecs[turn++ % codecs.length]];
      const [at, stored] = [length, encode(block)];
      data.push(stored);
      length += stored.length;
      if (type !== 2) checked.push(block);
      return pack(
        [4, type],
        [4, 0],
        [8, (index * chunk) / 512],
        [8, block.length / 512],
        [8, at],
        [8, stored.length],
      );
    });
    const mark = (type, sector) => pack([4, type], [4, 0], [8, sector], [8, 0], [8, length], [8, 0]);
    sums.push(digestOf(Buffer.concat(checked)));
    const place = pack(
      [8, (number * chunk * chunksPerTable) / 512],
      [8, part.length / 512],
      Buffer.alloc(40),
    );
    const all = [mark(0x7ffffffe, 0), ...entries, mark(0xffffffff, part.length / 512)];
    return edit(pack(ascii('mish'), [4, 1], place, field(sums.at(-1)), [4, all.length], ...all), number);
  });
  const size = Math.ceil(length / segments);
  const stream = Buffer.concat(data);
  return Array.from({ length: segments }, (_, index) => {
    const own = stream.subarray(index * size, (index + 1) * size);
    const resources = index > 0 ? Buffer.alloc(0) : (fork ? resourceFork : propertyList)(tables);
    const trailer = Buffer.alloc(512);
    pack(ascii('koly'), [4, 4], [4, 512], [4, 1], [8, index * size], [8, lead], [8, own.length]).copy(
      trailer,
    );
    pack([4, index + 1], [4, segments], Buffer.alloc(16, id), field(digestOf(own))).copy(trailer, 56);
    if (index === 0) pack([8, lead + own.length], [8, resources.length]).copy(trailer, fork ? 40 : 216);
    pack(field(digestOf(Buffer.concat(sums))), [4, 1], [8, bytes.length / 512]).copy(trailer, 352);
    return pack(Buffer.alloc(lead, 0xee), own, resources, trailer);
  });
}

export const dmg = (bytes, options = {}) => dmgFiles(bytes, options)[0];

/** The bands that hold data are stored last first. */
export function sparseImage(bytes, bandSize) {
  const bands = piecesOf(bytes, bandSize)
    .map((band, index) => ({ number: index + 1, band: Buffer.concat([band], bandSize) }))
    .filter(({ band }) => !isZero(band))
    .reverse();
  const parts = [];
  for (let [at, index] = [0, 0]; index === 0 || bands.length > 0; index++) {
    const own = bands.splice(0, index === 0 ? 1008 : 1010);
    at += 4096 + own.length * bandSize;
    const [next, sectors] = [bands.length > 0 ? at : 0, bytes.length / 512];
    const head =
      index === 0
        ? pack([4, 3], [4, bandSize / 512], [4, 1], [4, sectors], [8, next], [8, sectors], Buffer.alloc(28))
        : pack([4, index - 1], [4, 1], [8, next], Buffer.alloc(36));
    parts.push(Buffer.concat([pack(ascii('sprs'), head, ...own.map(({ number }) => [4, number]))], 4096));
    parts.push(...own.map(({ band }) => band));
  }
  return Buffer.concat(parts);
}

/** The files of a bundle, by their paths in it. A band ends with its last byte that is not zero. */
export function sparseBundle(bytes, bandSize): Record<string, Buffer> {
  const info = `<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE plist PUBLIC "-//Apple//DTD PLIST 1.0//EN" "http://www.apple.com/DTDs/PropertyList-1.0.dtd">
<plist version="1.0"><dict>
<key>band-size</key><integer>${bandSize}</integer>
<key>bundle-backingstore-version</key><integer>1</integer>
<key>diskimage-bundle-type</key><string>com.apple.diskimage.sparsebundle</string>
<key>size</key><integer>${bytes.length}</integer>
</dict></plist>`;
  const bands = piecesOf(bytes, bandSize)
    .map((band, index) => [`bands/${index.toString(16)}`, band.subarray(0, band.findLastIndex(Boolean) + 1)])
    .filter(([, band]) => band.length > 0);
  return { 'Info.plist': Buffer.from(info), token: Buffer.alloc(0), ...Object.fromEntries(bands) };
}
