import { execFileSync } from 'node:child_process';
import { copyFileSync, readFileSync, renameSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { deflateSync } from 'node:zlib';
import { describe, expect, onTestFinished, test } from 'vitest';
import { silentLog } from '../../src/base/report.js';
import { firstName, segmentName } from '../../src/formats/ewf/names.js';
import { openLayer } from '../../src/open/layer.js';
import { namedTarget } from '../../src/open/target.js';
import { Session } from '../../src/open/session.js';
import { diskLike, expectBytes, expectDisk, expectImage, noise, random, readRange } from '../support/data.js';
import {
  acquire,
  checked,
  digestOf,
  entriesOf,
  ex01Segment,
  flipByte,
  record,
  sectionsOf,
  segmentWriter,
} from '../support/ewf.js';
import { nginx } from '../support/nginx.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const CHUNK = 32768;
/** Three segments' worth, and a short last chunk. */
const DISK = Buffer.concat([noise(1_700_000), diskLike(1_300_320)]);

async function open(name, options = {}) {
  const warnings = [];
  const log = { ...silentLog, warn: (fields, message) => warnings.push({ ...fields, message }) };
  const session = new Session({ ...options, log });
  onTestFinished(() => session.close());
  const layer = await openLayer(session, namedTarget(session, name, options));
  return { ...layer, facts: Object.fromEntries(layer.facts), warnings };
}

/** The numbers of the chunks that fail. All others must be right. */
async function failingChunks(disk, expected) {
  const failing = [];
  for (let at = 0; at < disk.size; at += CHUNK) {
    const wanted = expected.subarray(at, at + CHUNK);
    const bytes = await readRange(disk, at, wanted.length).catch(
      (error) => void expect(error.code).toBe('EIO'),
    );
    if (bytes) expectBytes(bytes, wanted);
    else failing.push(at / CHUNK);
  }
  return failing;
}

const range = (first, count) => Array.from({ length: count }, (_, index) => first + index);
const chunksIn = (path) => readFileSync(path).readUInt32LE(sectionsOf(path, 'table')[0].body);

describe('what ewfacquire writes', () => {
  const formats =
    'ewf smart ftk encase1 encase2 encase3 encase4 encase5 encase6 encase7 linen5 linen6 linen7 ewfx';
  test.each(formats.split(' '))('%s', async (format) => {
    const [first, ...rest] = await acquire(scratch(), 'disk', DISK, '-f', format, '-C', 'case 7');
    const { disk, evidence, facts, variant, warnings } = await open(first);
    await expectDisk(disk, DISK);
    expect(variant).toBe({ ewf: 'e01', smart: 's01' }[format] ?? 'E01');
    expect(evidence.hashes.md5).toBe(digestOf('md5', DISK).toString('hex'));
    expect(facts).toMatchObject({ 'Case number': 'case 7', Segments: String(1 + rest.length) });
    expect(facts.Acquired).toMatch(/^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d/);
    expect(warnings).toEqual([]);
  });

  test.each([
    ['none', 16, 512],
    ['empty-block', 64, 4096],
    ['best', 32768, 512],
    ['fast', 128, 2048],
  ])('compression %s, %i sectors of %i bytes in a chunk', async (level, sectors, sectorSize) => {
    const bytes = DISK.subarray(0, 731 * 4096);
    const [first] = await acquire(
      scratch(),
      'disk',
      bytes,
      '-c',
      level,
      '-b',
      sectors,
      '-P',
      sectorSize,
      '-S',
      '30MiB',
    );
    const image = await open(first);
    expect(image).toMatchObject({ sectorSize, blockSize: sectors * sectorSize, qemuIncompatible: true });
    await expectDisk(image.disk, bytes);
  });

  test.each(['none', 'fast'])('a source that ends within a sector, with compression %s', async (level) => {
    const bytes = Buffer.alloc(100_100, 'odd');
    const [first] = await acquire(scratch(), 'disk', bytes, '-c', level);
    await expectImage(first, bytes.subarray(0, 195 * 512));
  });

  test('sectors of one byte, which keep a source of any length whole', async () => {
    const bytes = diskLike(200_001);
    await expectImage((await acquire(scratch(), 'disk', bytes, '-P', 1, '-c', 'none'))[0], bytes);
  });

  test('case data keeps its letters, and every stored hash is found', async () => {
    const options = ['-f', 'ewfx', '-e', 'Zoë Ångström', '-N', '証拠 <1>', '-d', 'sha1,sha256'];
    const { facts, evidence } = await open((await acquire(scratch(), 'disk', DISK, ...options))[0]);
    expect(facts).toMatchObject({ Examiner: 'Zoë Ångström', Notes: '証拠 <1>' });
    for (const digest of ['md5', 'sha1', 'sha256'])
      expect(evidence.hashes[digest]).toBe(digestOf(digest, DISK).toString('hex'));
  });

  test('a set that was streamed', async () => {
    const at = scratch();
    await run('ewfacquirestream', ['-q', '-c', 'fast', '-S', '1MiB', '-t', at('disk')], { input: DISK });
    await expectImage(at('disk.E01'), DISK);
  });
});

describe('what other tools write', () => {
  test("SMART's first chunk need not follow its table directly", async () => {
    const path = scratch()('disk.s01');
    const writer = segmentWriter(path, 1);
    writer.section('volume', checked(record(90, { 0: 1, 4: 1, 8: 64, 12: 512, 16: 64, 85: 'SMART' })));
    const entryAndGap = record(16, { 0: 2 ** 31 + writer.at + 76 + 24 + 16 });
    const stored = deflateSync(noise(CHUNK));
    writer.section('table', Buffer.concat([checked(record(20, { 0: 1 })), entryAndGap, stored]));
    writer.end('done');
    await expectImage(path, noise(CHUNK));
  });

  test("Logicube's data sections, which have no checksum, still tell a foreign segment", async () => {
    const at = scratch();
    const [first, second] = await acquire(at, 'disk', DISK);
    const [, foreign] = await acquire(at, 'other', noise(2_100_224));
    for (const path of [second, foreign]) {
      const [{ end }] = sectionsOf(path, 'data');
      writeFileSync(path, readFileSync(path).fill(0, end - 4, end));
    }
    await expectImage(first, DISK);
    renameSync(foreign, second);
    await expect(open(first)).rejects.toThrow('disk.E02 is from another set: its sector count is 4102');
  });

  test("winen's stand-in for a missing date is not shown as one", async () => {
    const path = scratch()('memory.E01');
    const writer = segmentWriter(path, 1);
    const header = (date) => `1\nmain\nc\tm\tu\n7\t${date}\t${date}\n\n`;
    writer.section('header2', deflateSync(Buffer.from(`\ufeff${header('')}`, 'utf16le')));
    writer.section('header', deflateSync(header('1970 1 1 1 0 0')));
    writer.volume({ chunks: 1 });
    const base = writer.at + 76;
    writer.section('sectors', deflateSync(noise(CHUNK)));
    writer.tables(base, entriesOf([2 ** 31]));
    writer.end('done');
    const { facts } = await open(path);
    expect([facts['Case number'], facts.Acquired, facts['System date']]).toEqual(['7', undefined, undefined]);
  });
});

describe('segments', () => {
  test('names run past 99 in the case of the first', () => {
    const names = [
      ['a.E01', 99, 'a.E99'],
      ['a.E01', 100, 'a.EAA'],
      ['a.E01', 776, 'a.FAA'],
      ['a.b.s01', 127, 'a.b.sbb'],
      ['a.Ex01', 777, 'a.EyAB'],
      ['a.E01', 14971, 'a.ZZZ'],
    ];
    for (const [first, number, name] of names)
      expect([segmentName(first, number), firstName(name, number)]).toEqual([name, first]);
    expect(segmentName('a.E01', 14972)).toBeUndefined();
  });

  test('are found in either case among unrelated files, locally and over HTTP', async () => {
    const at = scratch();
    const segments = await acquire(at, 'disk', DISK);
    copyFileSync(segments.at(-1), at(`disk.E0${segments.length + 1}`));
    renameSync(at('disk.E02'), at('disk.e02'));
    for (const name of ['disk.txt', 'disk.EXE', 'disk.E01.txt']) writeFileSync(at(name), 'unrelated');
    await expectImage(segments[0], DISK);
    await expectImage((await nginx(at())).url('disk.E01'), DISK);
  });

  test('a missing, duplicate, foreign or later one is named', async () => {
    const at = scratch();
    const [first, second, third] = await acquire(at, 'disk', DISK);
    await expect(open(second)).rejects.toThrow('this is segment 2 of a set: name the first, disk.E01');
    copyFileSync(second, at('disk.e02'));
    await expect(open(first)).rejects.toThrow('segment 2 has a duplicate');
    renameSync(at('disk.e02'), third);
    await expect(open(first)).rejects.toThrow('disk.E03 should be segment 3, but is segment 2');
    rmSync(third);
    await expect(open(first)).rejects.toThrow('segment 3, disk.E03, is missing');
    renameSync((await acquire(at, 'other', noise(2 ** 22)))[1], second);
    await expect(open(first)).rejects.toThrow('disk.E02 is from another set: its sector count is 8192');
    writeFileSync(second, 'unrelated');
    await expect(open(first)).rejects.toThrow('disk.E02 should be segment 2, but is no segment');
  });

  test('a foreign one that carries no identifier is caught by its chunk count', async () => {
    const at = scratch();
    const [first, , third] = await acquire(at, 'disk', DISK, '-f', 'smart');
    renameSync((await acquire(at, 'other', noise(2_100_224), '-f', 'smart'))[2], third);
    await expect(open(first)).rejects.toThrow('a segment may be from another set');
  });

  /** Every table lists one stored chunk over and over: the number of its segment. */
  function largeSet(at, count, perTable, sectorsPerChunk, setIdOf = () => 'one set') {
    const entries = entriesOf(Array(perTable).fill(2 ** 31));
    for (let number = 1; number <= count; number++) {
      const writer = segmentWriter(at(segmentName('disk.E01', number)), number);
      writer.volume({ chunks: count * perTable, sectorsPerChunk, setId: setIdOf(number) });
      const base = writer.at + 76;
      writer.section('sectors', deflateSync(Buffer.alloc(sectorsPerChunk * 512, `${number},`), { level: 1 }));
      writer.tables(base, entries);
      writer.end(number < count ? 'next' : 'done');
    }
  }

  test('a thousand of them, of 2 TiB together', async () => {
    const at = scratch();
    largeSet(at, 1024, 4096, 1024);
    const { disk, facts } = await open(at('disk.E01'));
    expect(disk.size).toBe(2 ** 41);
    expect(facts).toMatchObject({ 'Case number': '€17', Examiner: 'Zoë', Segments: '1024' });
    await Promise.all(
      [1, 1024, 100, 777, 2].map(async (number) => {
        for (const offset of [(number - 1) * 2 ** 31, number * 2 ** 31 - 2 ** 19]) {
          expectBytes(await readRange(disk, offset, 64), Buffer.alloc(64, `${number},`));
        }
      }),
    );
  });

  test('one with another set identifier is refused', async () => {
    const at = scratch();
    largeSet(at, 3, 2, 64, (number) => (number === 3 ? 'another' : 'one set'));
    await expect(open(at('disk.E01'))).rejects.toThrow('disk.E03 is from another set: its set identifier');
  });

  test('opening a huge one reads its two ends only', async () => {
    const at = scratch();
    const writer = segmentWriter(at('disk.E01'), 1);
    writer.volume({ chunks: 300 * 4096 });
    const entries = entriesOf(Array(4096).fill(2 ** 31));
    for (let table = 0; table < 300; table++) {
      const base = writer.at + 76;
      writer.section('sectors', deflateSync(Buffer.alloc(CHUNK, `${table},`)), 2 ** 27);
      writer.tables(base, entries);
    }
    writer.section('hash', checked(record(32, { 0: 'sixteen letters!' })));
    writer.end('done');
    const server = await nginx(at());
    const { disk, evidence } = await open(server.url('disk.E01'));
    expect(evidence.hashes.md5).toBe(Buffer.from('sixteen letters!').toString('hex'));
    expectBytes(await readRange(disk, 2 ** 27, 8), Buffer.alloc(8, '1,'));
    expect(server.requests().length).toBeLessThan(60);
  });

  test('offsets that pass 2 GiB, as EnCase 6.7 writes them', async () => {
    const at = scratch();
    const bytes = noise(6 * CHUNK).fill('text', 0, CHUNK);
    const writer = segmentWriter(at('disk.E01'), 1);
    writer.volume({ chunks: 6 });
    let place = 2 ** 31 - 2 * CHUNK;
    const offsets = range(0, 6).map((index) => {
      const stored = (index ? checked : deflateSync)(bytes.subarray(index * CHUNK, (index + 1) * CHUNK));
      writer.put(stored, place);
      return (place += stored.length) - stored.length + (index ? 0 : 2 ** 31);
    });
    writer.section('sectors', undefined, place - writer.at - 76);
    writer.tables(0, entriesOf(offsets));
    writer.end('done');
    await expectImage(at('disk.E01'), bytes);
  });
});

describe('damage', () => {
  test.each(['none', 'best'])(
    'a chunk stored with compression %s fails alone, or reads as zeros',
    async (level) => {
      const bytes = Buffer.from(noise(5 * CHUNK).toString('hex'));
      const [path] = await acquire(scratch(), 'disk', bytes, '-c', level);
      const [{ body, end }] = sectionsOf(path, 'sectors');
      flipByte(path, Math.round(body + (end - body) * 0.35));
      expect(await failingChunks((await open(path)).disk, bytes)).toEqual([3]);
      const { disk, warnings } = await open(path, { onCorrupt: 'zero' });
      await expectDisk(disk, bytes.fill(0, 3 * CHUNK, 4 * CHUNK));
      expect(warnings).toMatchObject([{ event: 'substitution', offset: 3 * CHUNK, length: CHUNK }]);
    },
  );

  test.each([
    ['table', 'descriptor', 3],
    ['table', 'header', 77],
    ['table', 'entries', 110],
    ['table2', 'descriptor', 3],
    ['volume', 'fields', 84],
    ['header2', 'text', 100],
  ])('a copy stands in for the %s section with damaged %s', async (type, _, within) => {
    const [first] = await acquire(scratch(), 'disk', DISK, '-C', 'case 7');
    flipByte(first, sectionsOf(first, type)[0].at + within);
    const { disk, warnings, facts } = await open(first);
    await expectDisk(disk, DISK);
    expect(facts['Case number']).toBe('case 7');
    expect(warnings).toMatchObject([{ event: 'damage' }]);
  });

  test.each([
    ['the entries of both tables', 110],
    ['the headers of both tables', 77],
    ['its length', undefined],
  ])('a middle segment that has lost %s costs only its own chunks', async (_, within) => {
    const [first, second] = await acquire(scratch(), 'disk', DISK);
    const lost = range(chunksIn(first), chunksIn(second));
    if (!within) truncateSync(second, 500_000);
    else for (const type of ['table', 'table2']) flipByte(second, sectionsOf(second, type)[0].at + within);
    expect(await failingChunks((await open(first)).disk, DISK)).toEqual(lost);
  });

  test('a last segment that is cut short costs the end', async () => {
    const [first, second, third] = await acquire(scratch(), 'disk', DISK);
    const kept = chunksIn(first) + chunksIn(second);
    truncateSync(third, 2000);
    const { disk, facts } = await open(first);
    expect(facts.Damage).toContain('disk.E03');
    expect(await failingChunks(disk, DISK)).toEqual(range(kept, Math.ceil(DISK.length / CHUNK) - kept));
  });

  test.each(['encase6', 'encase1', 'smart'])(
    'a changed byte in %s never gives wrong data',
    async (format) => {
      const bytes = Buffer.concat(range(0, 4).map((index) => Buffer.alloc(CHUNK, `chunk ${index}`)));
      const [path] = await acquire(scratch(), 'disk', bytes, '-f', format);
      const [whole, next] = [readFileSync(path), random(format)];
      for (let turn = 0; turn < 60; turn++) {
        writeFileSync(path, whole);
        flipByte(path, 8 + next(whole.length - 8));
        const session = new Session({});
        const layer = await openLayer(session, namedTarget(session, path)).catch(
          (error) => void expect(error.cause).toBeUndefined(),
        );
        if (layer) await failingChunks(layer.disk, bytes);
        await session.close();
      }
    },
  );
});

describe('Ex01', () => {
  const bzip2 = (input) => execFileSync('bzip2', { input });
  const text = Buffer.alloc(CHUNK, 'some text ');
  const tail = text.subarray(0, 1024);
  const bytes = Buffer.concat([
    text,
    noise(CHUNK),
    Buffer.alloc(CHUNK, '8 bytes!'),
    Buffer.alloc(CHUNK),
    noise(CHUNK, 2),
    tail,
  ]);
  const sectors = bytes.length / 512;

  function writeSet(at, compress, second = {}) {
    const tables = [
      [
        { stored: compress(text), flags: 1 },
        { stored: checked(noise(CHUNK)), flags: 2 },
      ],
      [{ pattern: Buffer.from('8 bytes!') }, { pattern: 0n }],
    ];
    writeFileSync(at('disk.Ex01'), ex01Segment({ sectors, compress, tables, last: false }));
    const errors = Buffer.concat([
      checked(record(16, { 0: 1 })),
      record(12),
      checked(record(16, { 0: 192n, 8: 64 })),
    ]);
    const closing = [
      [5, errors],
      [8, checked(digestOf('md5', bytes))],
      [9, checked(digestOf('sha1', bytes))],
    ];
    const rest = [
      [
        { stored: noise(CHUNK, 2), flags: 0 },
        { stored: compress(tail), flags: 1 },
      ],
    ];
    writeFileSync(
      at('disk.Ex02'),
      ex01Segment({ number: 2, sectors, compress, first: 4, tables: rest, closing, ...second }),
    );
    return at('disk.Ex01');
  }

  test.each([
    ['zlib', deflateSync],
    ['bzip2', bzip2],
    // The trailer is 80 bits, and its first may share the last block's last byte.
    ['bzip2 without header and trailer', (input) => bzip2(input).subarray(4, -10)],
  ])('with %s and every kind of chunk', async (_, compress) => {
    const { disk, facts, evidence, variant, warnings } = await open(writeSet(scratch(), compress));
    await expectDisk(disk, bytes);
    expect([variant, warnings]).toEqual(['Ex01', []]);
    expect(facts).toMatchObject({
      Notes: '一行\n二行',
      Acquired: '2006-03-12T11:44:05Z',
      'Device serial number': 'S-1',
    });
    expect(evidence).toEqual({
      hashes: { md5: digestOf('md5', bytes).toString('hex'), sha1: digestOf('sha1', bytes).toString('hex') },
      acquisitionErrors: [{ offset: 3 * CHUNK, length: CHUNK }],
    });
  });

  test('a segment that is cut short costs only its own chunks', async () => {
    const path = writeSet(scratch(), deflateSync);
    truncateSync(path, 20_000);
    expect(await failingChunks((await open(path)).disk, bytes)).toEqual([0, 1, 2, 3]);
  });

  test('foreign and encrypted segments are refused', async () => {
    const at = scratch();
    await expect(open(writeSet(at, deflateSync, { setId: 'another' }))).rejects.toThrow(
      'disk.Ex02 is from another set',
    );
    await expect(open(writeSet(at, deflateSync, { closing: [[11, noise(64), 1]] }))).rejects.toThrow(
      'is encrypted',
    );
  });
});

test.each([
  ['LVF\t\r\n\xff\0', 'logical evidence (L01)'],
  ['LEF2\r\n\x81\0', 'logical evidence (Lx01)'],
  ['ADCRYPT\0', 'is encrypted'],
])('%j is refused as %s', async (signature, message) => {
  const at = scratch();
  writeFileSync(at('evidence'), record(4096, { 0: signature }));
  await expect(open(at('evidence'))).rejects.toThrow(message);
});
