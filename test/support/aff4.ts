// Small AFF4 volumes. Debian has no program that writes one, so these are put together as the standard says,
// from chunks that Python's bindings compress, in an archive that Info-ZIP writes.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { rmSync } from 'node:fs';
import { deflateRawSync, deflateSync } from 'node:zlib';
import { put } from './containers.js';
import { run } from './run.js';
import { scratch } from './scratch.js';

export const SCHEMA = 'http://aff4.org/Schema#';
export const [IMAGE, MAP, STREAM] = ['image', 'map', 'stream'].map((name) => `aff4://${name}-0001`);

const inPython = (module, call) => (chunks) => {
  const code = `import sys, ${module}\nfor line in sys.stdin: c = bytes.fromhex(line); print(${call}.hex())`;
  const input = chunks.map((chunk) => chunk.toString('hex')).join('\n');
  const lines = execFileSync('/usr/bin/python3', ['-c', code], { input, maxBuffer: 2 ** 28 }).toString();
  return lines
    .trim()
    .split('\n')
    .map((line) => Buffer.from(line, 'hex'));
};
const each = (compress) => (chunks) => chunks.map((chunk) => compress(chunk));

export const METHODS = {
  stored: [undefined, each((chunk) => chunk)],
  snappy: ['http://code.google.com/p/snappy/', inPython('snappy', 'snappy.compress(c)')],
  LZ4: ['https://code.google.com/p/lz4/', inPython('lz4.block', 'lz4.block.compress(c, store_size=False)')],
  'LZ4 with sizes': ['https://code.google.com/p/lz4/', inPython('lz4.block', 'lz4.block.compress(c)')],
  deflate: ['https://tools.ietf.org/html/rfc1951', each(deflateRawSync)],
  'deflate in zlib': ['http://tools.ietf.org/html/rfc1951', each(deflateSync)],
  zlib: ['https://www.ietf.org/rfc/rfc1950.txt', each(deflateSync)],
};

export const digest = (algorithm, ...parts) => createHash(algorithm).update(Buffer.concat(parts)).digest();
export const literal = (bytes, type = 'SHA512') => `"${bytes.toString('hex')}"^^aff4:${type}`;

/** Rows of 64-bit numbers, each of which ends with a 32-bit one. */
export function records(rows) {
  const width = (rows[0]?.length ?? 1) * 8 - 4;
  const bytes = Buffer.alloc(rows.length * width + 4);
  rows.forEach((row, index) =>
    row.forEach((value, at) => bytes.writeUIntLE(value, index * width + at * 8, 6)),
  );
  return bytes.subarray(0, -4);
}

const piecesOf = (all, size) =>
  Array.from({ length: Math.ceil(all.length / size) }, (_, index) =>
    all.slice(index * size, (index + 1) * size),
  );

/** Each of these builders returns a part of a volume: its segments by URN, and its statements. */
export function imageStream(
  urn,
  data,
  { method = 'deflate', chunkSize = 4096, chunksInBevy = 8, pad = true } = {},
) {
  const [url, compress] = METHODS[method];
  const chunks = piecesOf(data, chunkSize).map((chunk) => (pad ? Buffer.concat([chunk], chunkSize) : chunk));
  const stored = compress(chunks).map((packed, index) =>
    packed.length < chunks[index].length - 16 ? packed : chunks[index],
  );
  const segments = {};
  for (const [number, bevy] of piecesOf(stored, chunksInBevy).entries()) {
    const name = `${urn}/${String(number).padStart(8, '0')}`;
    let end = 0;
    segments[name] = Buffer.concat(bevy);
    segments[`${name}.index`] = records(bevy.map(({ length }) => [(end += length) - length, length]));
    for (const kind of ['md5', 'sha1']) {
      const plain = piecesOf(chunks, chunksInBevy)[number];
      segments[`${name}.blockHash.${kind}`] = Buffer.concat(plain.map((chunk) => digest(kind, chunk)));
    }
  }
  const rows = ['md5', 'sha1'].map((kind) => digest('sha512', ...chunks.map((chunk) => digest(kind, chunk))));
  const turtle = `<${urn}> a aff4:ImageStream; aff4:size ${data.length}; aff4:chunkSize "${chunkSize}"^^xsd:int;
      aff4:chunksInSegment ${chunksInBevy}; ${url ? `aff4:compressionMethod <${url}>;` : ''}
      aff4:hash ${literal(digest('sha1', data), 'SHA1')}, ${literal(digest('blake2b512', data), 'Blake2b')} .
    <${urn}/blockhash.md5> a aff4:BlockHashes; aff4:hash ${literal(rows[0])} .
    <${urn}/blockhash.sha1> a aff4:BlockHashes; aff4:hash ${literal(rows[1])} .`;
  return { segments, turtle, rows };
}

/** An entry is `[offset, length, targetOffset, target's URN]`. `rows` are those of the volume's image stream. */
export function map(urn, size, entries, { gap = undefined, rows = [] } = {}) {
  const targets = [...new Set(entries.map((entry) => entry[3]))];
  const points = records(
    entries.map(([offset, length, at, target]) => [offset, length, at, targets.indexOf(target)]),
  );
  const list = Buffer.from(targets.map((target) => `${target}\n`).join(''));
  const hashes = [points, list].map((bytes) => digest('sha512', bytes));
  const blockMapHash = digest('sha512', ...rows, ...hashes);
  const turtle = `<${urn}> a aff4:Map; aff4:size ${size}; ${gap ? `aff4:mapGapDefaultStream <${gap}>;` : ''}
    aff4:mapPointHash ${literal(hashes[0])}; aff4:mapIdxHash ${literal(hashes[1])};
    aff4:mapHash ${literal(digest('sha512', points, list))}; aff4:blockMapHash ${literal(blockMapHash)} .`;
  return { segments: { [`${urn}/map`]: points, [`${urn}/idx`]: list }, turtle, blockMapHash };
}

export function diskImage(stream, size, hashes = [], urn = IMAGE) {
  const stored = hashes.map((hash) => `aff4:hash ${hash};`).join(' ');
  return {
    turtle: `<${urn}> a aff4:DiskImage, aff4:Image; aff4:size ${size}; ${stored} aff4:dataStream <${stream}> .`,
  };
}

/** Writes the parts as a volume at `path`. `flags` are zip's. */
export async function volume(path, parts, { urn = 'aff4://volume-0001', flags = ['-0', '-fz'] } = {}) {
  const at = scratch();
  const prefixes = `@prefix aff4: <${SCHEMA}> .\n@prefix xsd: <http://www.w3.org/2001/XMLSchema#> .\n`;
  const segments = {
    'container.description': urn,
    'version.txt': 'major=1\r\nminor=0\r\ntool=the tests\r\n',
    'information.turtle': prefixes + parts.map(({ turtle = '' }) => turtle).join('\n'),
    ...Object.assign({}, ...parts.map((part) => part.segments)),
  };
  const names = [];
  for (const [name, bytes] of Object.entries(segments)) {
    if (bytes === undefined) continue;
    names.push(name.replace(`${urn}/`, '').replace('aff4://', 'aff4%3A%2F%2F'));
    put(at(names.at(-1)), bytes);
  }
  rmSync(path, { force: true });
  await run('zip', ['-q', '-X', '-z', ...flags, path, ...names], { cwd: at(), input: urn });
  return path;
}

/** `data` behind a map, with every hash. `change` may alter the parts before they are written. */
export function mappedVolume(path, data, { change = undefined, flags = undefined, ...options } = {}) {
  const stream = imageStream(STREAM, data, options);
  const points = map(MAP, data.length, [[0, data.length, 0, STREAM]], { rows: stream.rows });
  const hashes = [literal(points.blockMapHash, 'blockMapHashSHA512'), literal(digest('md5', data), 'MD5')];
  const parts = { stream, points, image: diskImage(MAP, data.length, hashes) };
  change?.(parts);
  return volume(path, Object.values(parts), { flags });
}

/** `data` in stripes of `stripe` bytes, which go to the volumes at `paths` in turn. */
export async function stripedSet(paths, data, stripe = 8192) {
  const stripes = piecesOf(data, stripe);
  const count = paths.length;
  const entries = stripes.map(({ length }, index) => [
    ...[index * stripe, length, Math.floor(index / count) * stripe],
    `aff4://stripe-${index % count}`,
  ]);
  const streams = paths.map((_, own) =>
    imageStream(`aff4://stripe-${own}`, Buffer.concat(stripes.filter((_, index) => index % count === own))),
  );
  // The image's hash takes the maps in the order of their names, which is not that of the volumes.
  const maps = streams.map(({ rows }, own) => map(`aff4://map-${9 - own}`, data.length, entries, { rows }));
  const hash = literal(
    digest('sha512', ...maps.map((one) => one.blockMapHash).reverse()),
    'blockMapHashSHA512',
  );
  const turtle = paths
    .map((_, own) => `<aff4://stripe-${own}> aff4:stored <aff4://part-${own}> .`)
    .join('\n');
  for (const [own, path] of paths.entries()) {
    const image = diskImage(`aff4://map-${9 - own}`, data.length, [hash]);
    await volume(path, [streams[own], maps[own], image, { turtle }], { urn: `aff4://part-${own}` });
  }
  return paths;
}

/** One stream with a bevy in each of `paths`. Only the last part describes it in full. */
export async function splitSet(paths, data) {
  const urn = 'aff4://part-0/dev/sdb';
  const { turtle, segments } = imageStream(urn, data, { chunksInBevy: data.length / 4096 / paths.length });
  for (const [index, path] of paths.entries()) {
    const own = Object.entries(segments).filter(([name]) => new RegExp(`/0{7}${index}\\b`).test(name));
    const isLast = index === paths.length - 1;
    const statements = isLast
      ? `${turtle} <${urn}> a aff4:Image .`
      : `<${urn}> a aff4:ImageStream; aff4:size 0 .`;
    await volume(path, [{ turtle: statements, segments: Object.fromEntries(own) }], {
      urn: `aff4://part-${index}`,
    });
  }
  return paths;
}
