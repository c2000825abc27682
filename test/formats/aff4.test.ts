import { readFileSync, rmSync, truncateSync } from 'node:fs';
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { openImage } from '../../src/index.js';
import { verify } from '../../src/commands/inspect/verify/index.js';
import { vdmount, vdmountOk } from '../commands/in-process.js';
import {
  digest,
  diskImage,
  IMAGE,
  imageStream,
  literal,
  map,
  MAP,
  mappedVolume,
  METHODS,
  SCHEMA,
  STREAM,
  stripedSet,
  volume,
} from '../support/aff4.js';
import { edit, layerAt, put } from '../support/containers.js';
import { diskLike, expectBytes, expectDisk, expectImage, noise, random, readRange } from '../support/data.js';
import { mount } from '../support/mount.js';
import { nginx } from '../support/nginx.js';
import { scratch } from '../support/scratch.js';
import { warningsFor } from '../support/warnings.js';

const DATA = Buffer.concat([noise(4 * KiB), diskLike(96 * KiB), Buffer.alloc(1536, 'the end')]);
const file = () => scratch()('disk.aff4');
const failed = ({ checksums }) => checksums.filter(({ matches }) => !matches).map(({ name }) => name);

test.each(Object.keys(METHODS))('chunks: %s', async (method) => {
  for (const pad of [true, false]) {
    const path = await mappedVolume(file(), DATA, { method, pad });
    await expectImage(path, DATA);
    const found = await verify(path, { digests: [] });
    expect(found).toMatchObject({ result: 'verified', hashes: { md5: { matches: true } } });
    expect(found.checksums).toHaveLength(9);
  }
});

test('a last chunk that is neither padded nor compressed, in a zip that compresses its segments', async () => {
  const data = Buffer.concat([DATA, noise(5000)]).subarray(1536);
  const path = await mappedVolume(scratch()('no-extension.x'), data, { pad: false, flags: ['-9'] });
  expect(await warningsFor(path, data)).toEqual([]);
  expect((await verify(path)).result).toBe('verified');
  await expectImage(path, readFileSync(path), { format: 'raw' });
});

/** A MiB of each stream that is stored nowhere. */
const SYMBOLIC = Object.fromEntries(
  Object.entries({
    Zero: 0,
    SymbolicStream00: 0,
    SymbolicStreamFF: 255,
    SymbolicStream61: 0x61,
    UnknownData: 'UNKNOWN',
    UnreadableData: 'UNREADABLEDATA',
  }).map(([name, fill]) => [SCHEMA + name, Buffer.alloc(MiB, fill)]),
);

test.each([
  ['in order', undefined],
  ['in order', `${SCHEMA}UnreadableData`],
  ['shuffled', `${SCHEMA}UnknownData`],
  ['shuffled', STREAM],
])('a seeded map, %s, with gaps of %s', async (order, gap) => {
  const next = random(order + gap);
  const size = gap === STREAM ? DATA.length : 2 * MiB + 512;
  const sources = { ...SYMBOLIC, [STREAM]: DATA };
  const model = Buffer.alloc(size, sources[gap] ?? 0);
  const unreadable = Buffer.alloc(size, gap?.endsWith('UnreadableData') ? 1 : 0);
  const entries = [];
  for (let offset = next(99); offset < size;) {
    const target = next(2) ? STREAM : Object.keys(SYMBOLIC)[next(6)];
    const length = Math.min(size - offset, next(entries.length % 500 ? 900 : 20_000));
    const at = target === STREAM ? next(DATA.length - length) : 5 * MiB * next(9999) + MiB - next(2000) - 1;
    for (let done = 0; done < length;)
      done += sources[target].copy(
        model,
        offset + done,
        (at + done) % MiB,
        ((at + done) % MiB) + length - done,
      );
    unreadable.fill(target.endsWith('UnreadableData') ? 1 : 0, offset, offset + length);
    entries.splice(order === 'shuffled' ? next(entries.length + 1) : entries.length, 0, [
      offset,
      length,
      at,
      target,
    ]);
    offset += length + next(2) * next(300);
  }
  const path = await volume(file(), [
    imageStream(STREAM, DATA),
    map(MAP, size, entries, { gap }),
    diskImage(MAP, size),
  ]);
  const { disk, evidence } = await layerAt(path);
  await expectDisk(disk, model);
  const told = Buffer.alloc(size);
  for (const { offset, length } of evidence.acquisitionErrors) told.fill(1, offset, offset + length);
  expectBytes(told, unreadable, 'the unreadable ranges');
});

test('a stream alone, named within its volume; a map of a map; and a choice of disks', async () => {
  const inner = 'aff4://volume-0001/dev/sda';
  const stream = imageStream(inner, DATA);
  const alone = await volume(file(), [stream]);
  await expectImage(alone, DATA);
  expect(await verify(alone)).toMatchObject({ result: 'verified', hashes: { sha1: { matches: true } } });

  const maps = [map(MAP, 8192, [[0, 8192, 512, inner]]), map('aff4://outer', 1024, [[0, 1024, 512, MAP]])];
  const images = [diskImage(inner, DATA.length), diskImage('aff4://outer', 1024, [], 'aff4://second')];
  const both = await volume(file(), [stream, ...maps, ...images]);
  expect(await warningsFor(both, DATA)).toEqual([expect.stringContaining('--disk 2 chooses the second')]);
  await expectImage(both, DATA.subarray(1024, 2048), { disk: 'aff4://second' });
});

test('info shows the case, and the image is never written', async () => {
  const turtle = `<aff4://notes> a aff4:CaseNotes; aff4:target <${IMAGE}>; aff4:caseNumber "2026-17"; aff4:notes """Saisi à\n\\u001b[2J""" .
    <aff4://foreign> a aff4:CaseNotes; aff4:target <aff4://other>; aff4:caseNumber "none of ours" .
    <${IMAGE}> aff4:diskSerial "S123" .`;
  const path = await mappedVolume(file(), DATA, { change: (parts) => (parts.notes = { turtle }) });
  const shown = await vdmountOk('info', path);
  for (const line of [
    'Case number: 2026-17\n',
    'Serial number: S123',
    'Saisi à\\x0a\\x1b',
    'Tool: the tests',
  ])
    expect(shown).toContain(line);
  const before = readFileSync(path);
  for (const args of [
    ['resize', path, '1M'],
    ['create', '-f', 'raw', path, '1M'],
  ])
    expect((await vdmount(args)).code).not.toBe(0);
  expectBytes(readFileSync(path), before);
});

test('verify finds an altered chunk, and says where it lies on the disk', async () => {
  const stream = imageStream(STREAM, DATA, { method: 'stored' });
  stream.segments[`${STREAM}/00000001`][5] ^= 1;
  const points = map(MAP, MiB, [[512, DATA.length, 0, STREAM]], { rows: stream.rows });
  const image = diskImage(MAP, MiB, [literal(points.blockMapHash, 'blockMapHashSHA512')]);
  const found = await verify(await volume(file(), [stream, points, image]));
  expect(found.damage).toEqual([
    expect.stringContaining(`4096 bytes at byte ${32 * KiB + 512} do not match`),
  ]);
  expect(failed(found)).toEqual([
    'stored data',
    'stored data',
    'MD5 block hashes',
    'SHA1 block hashes',
    'block map',
    "image's block map",
  ]);
});

test('verify finds an altered map, a wrong linear hash, and block hashes that no statement covers', async () => {
  const changed = async (change) => verify(await mappedVolume(file(), DATA, { method: 'stored', change }));
  const ofMap = await changed(({ points }) => points.segments[`${MAP}/map`].writeUInt32LE(512, 8));
  expect([ofMap.result, ...failed(ofMap)]).toEqual([
    'mismatch',
    'map entries',
    'whole map',
    'block map',
    "image's block map",
  ]);
  const linear = await changed(
    ({ image }) => (image.turtle += `<${IMAGE}> aff4:hash ${literal(digest('sha512', noise(1)))} .`),
  );
  expect([linear.result, ...failed(linear)]).toEqual(['mismatch', 'disk']);
  const uncovered = await changed(({ stream }) => {
    stream.turtle = stream.turtle.replace(/.*BlockHashes.*/g, '');
    stream.segments[`${STREAM}/00000002.blockHash.md5`][0] ^= 1;
  });
  expect(failed(uncovered)).toEqual(['MD5 block hashes']);
});

test.each(['snappy', 'LZ4', 'deflate'])(
  'a damaged %s chunk fails alone, or is recorded as zeros',
  async (method) => {
    const data = Buffer.alloc(16 * KiB, 'text ');
    const change = ({ stream }) => stream.segments[`${STREAM}/00000000`].fill(0xff, 0, 12);
    const path = await mappedVolume(file(), data, { method, change });
    const { disk } = await layerAt(path);
    await expect(readRange(disk, 0, 1)).rejects.toThrow(`a ${method} block is damaged`);
    expectBytes(await readRange(disk, 4096), data.subarray(4096));
    expect(await verify(path)).toMatchObject({ result: 'damaged', badRanges: [{ offset: 0, length: 4096 }] });
  },
);

test('a lost bevy is refused, or recorded; and so is a map that the zip has another CRC for', async () => {
  const path = await mappedVolume(file(), DATA, {
    change: ({ stream }) => delete stream.segments[`${STREAM}/00000001`],
  });
  await expect(openImage(path)).rejects.toThrow(/bevy 1 of .* is missing; --on-corrupt zero/);
  await expectImage(path, Buffer.from(DATA).fill(0, 32 * KiB, 64 * KiB), { onCorrupt: 'zero' });
  let entry;
  await mappedVolume(path, DATA, { change: ({ points }) => (entry = points.segments[`${MAP}/map`]) });
  edit(path, (bytes) => (bytes[bytes.indexOf(entry) + 16] = 1));
  await expect(openImage(path)).rejects.toThrow('its map has the wrong CRC');
  expect((await verify(path)).result).toBe('damaged');
});

test('a striped set opens from any volume, whatever their names, and among other evidence', async () => {
  const at = scratch();
  const paths = await stripedSet([at('left.aff4'), at('middle.AFF4'), at('right.aff4')], DATA);
  await mappedVolume(at('another.aff4'), noise(8192));
  for (const path of paths) {
    await expectImage(path, DATA);
    const found = await verify(path);
    expect([found.result, found.checksums.at(-1).name]).toEqual(['verified', "image's block map"]);
  }
  expect([...(await layerAt(paths[0])).files.keys()].sort()).toEqual(paths);

  truncateSync(paths[1], 5000);
  await expect(openImage(paths[0])).rejects.toThrow(/aff4:\/\/part-1, is missing.*middle.AFF4: .*truncated/);
  rmSync(paths[1]);
  await expect(openImage(paths[0])).rejects.toThrow('a volume of its set, aff4://part-1, is missing');
  const found = await verify(paths[0]);
  expect(found.result).toBe('damaged');
  expect(found.badRanges).toEqual([1, 4, 7, 10].map((stripe) => ({ offset: stripe * 8192, length: 8192 })));
});

test('a striped set mounts from a server, under an overlay', async () => {
  const at = scratch();
  await stripedSet([at('disk_1.aff4'), at('disk_2.aff4')], DATA);
  const server = await nginx(at());
  const mounted = await mount(['--overlay', at('o.qcow2'), server.url('disk_2.aff4')], at('mnt'));
  expectBytes(readFileSync(mounted.path('disk_2.dd')), DATA);
  await mounted.unmount();
  await expectImage(at('o.qcow2'), DATA);
});

const typed = (type) => [{ turtle: `<aff4://one> a ${type} .` }];
const mapped = (...entries) => [map(MAP, 4096, entries), diskImage(MAP, 4096)];
const streamWith = (pattern, text) => {
  const stream = imageStream(STREAM, DATA);
  return [{ ...stream, turtle: stream.turtle.replace(pattern, text) }];
};

test.each([
  ['logical AFF4-L', typed('aff4:FileImage, aff4:Image')],
  ['is encrypted', typed('aff4:EncryptedStream')],
  ['image of memory', typed('aff4:MemoryImage, aff4:Image')],
  ['older than version 1.0', [{ turtle: '<aff4://one> <http://afflib.org/2009/aff4#size> 1 .' }]],
  ['version 2 of AFF4', [{ segments: { 'version.txt': 'major=2' } }]],
  ['describes no disk', []],
  ['may not have finished', [{ segments: { 'information.turtle': undefined } }]],
  ['information.turtle is damaged', [{ turtle: '<aff4://one> a' }]],
  ['information.turtle is damaged', [{ turtle: '@prefix a: <:b> .' }]],
  ['larger than 2 MiB', [{ turtle: '#'.repeat(2 * MiB) }]],
  ['more than 100000 statements', typed(Array(100_001).fill('aff4:Map').join())],
  ['unknown method, urn:zstd', streamWith(/<https:.*?>/, '<urn:zstd>')],
  ['chunks are larger than 16 MiB', streamWith('"4096"', '"16777217"')],
  ['limit of 8 PiB', streamWith(/size \d+/, 'size 9223372036854775296')],
  ['but its stream holds', [imageStream(STREAM, DATA), diskImage(STREAM, MiB)]],
  ['in a loop', mapped([0, 4096, 0, MAP])],
  ['overlap', mapped([0, 2048, 0, `${SCHEMA}Zero`], [2047, 9, 0, `${SCHEMA}Zero`])],
  ['unknown kind of stream', mapped([0, 4096, 0, `${SCHEMA}Random`])],
])('refused: %s', async (reason, parts) => {
  await expect(openImage(await volume(file(), parts))).rejects.toThrow(reason);
});

test('a map that points past its stream gives no zeros', async () => {
  const { disk } = await layerAt(
    await volume(file(), [imageStream(STREAM, DATA), ...mapped([0, 4096, DATA.length - 512, STREAM])]),
  );
  expectBytes(await readRange(disk, 0, 512), DATA.subarray(-512));
  await expect(readRange(disk, 512, 1)).rejects.toThrow('points past the end of a stream');
});

test('a file that is only named as a volume is refused', async () => {
  await expect(openImage(put(file(), noise(4096)))).rejects.toThrow('named as an AFF4 container');
});
