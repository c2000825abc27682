// Past a limit, an image is refused before what it claims is read. Where the format lets a file go on,
// it is made a terabyte long, so that its end is not what stops the reader.
import { truncateSync } from 'node:fs';
import { deflateSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { GiB, KiB, MiB, TiB } from '../../src/base/units.js';
import { check } from '../../src/commands/inspect/check.js';
import { info } from '../../src/commands/inspect/info/index.js';
import { openImage } from '../../src/index.js';
import { descriptor, stream } from '../formats/vmdk-builders.js';
import { converted, edit, put } from '../support/containers.js';
import { readRange } from '../support/data.js';
import { checked, entriesOf, record, segmentWriter } from '../support/ewf.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { HEADERS, logEntry, METADATA, REGION_TABLES, reseal, u32, u64, vhdx } from '../support/vhdx.js';
import { qcow2 } from './naming.js';
import { counting } from './work.js';

const DATA = Buffer.alloc(64 * KiB, 1);
const be32 = (value) => u32(value).reverse();

function long(path) {
  truncateSync(path, TiB);
  return path;
}

/** The image with other bytes at some offsets. */
const patched =
  (make, fields, mend = (bytes) => bytes) =>
  async (path) => {
    const bytes = await make(path);
    for (const [at, value] of Object.entries(fields)) value.copy(bytes, Number(at));
    return long(put(path, mend(bytes)));
  };

const inQcow2 = (fields) => patched(() => qcow2(), fields);
const inVhdx = (fields, make = () => vhdx(MiB, [])) => patched(make, fields, reseal);
const inVmdk = (fields) => async (path) =>
  long(
    edit(await converted(path, DATA, 'vmdk', 'compat6=off'), (bytes) => {
      for (const [at, value] of Object.entries(fields)) value.copy(bytes, Number(at));
    }),
  );
const listing = (lines) => (path) => put(path, descriptor('custom', lines));
const ITEM = METADATA + 64 * KiB;

function ewf({ sectorsPerChunk = 1, chunks = 1, stored = DATA.subarray(0, 512), more = () => {} }) {
  return (path) => {
    const writer = segmentWriter(path, 1);
    writer.volume({ chunks, sectorsPerChunk });
    more(writer);
    const base = writer.at + 76;
    writer.section('sectors', deflateSync(stored));
    writer.tables(base, entriesOf([2 ** 31]));
    writer.end('done');
    return path;
  };
}

function aff(segment) {
  return async (path) => {
    await run('affconvert', ['-q', '-o', `${path}.aff`, put(`${path}.raw`, DATA)]);
    await run('affsegment', [`-s${segment}`, `${path}.aff`]);
    return `${path}.aff`;
  };
}

async function read(path) {
  const image = await openImage(path);
  await readRange(image, 0, 512).finally(() => image.close());
}

async function problemOf(path) {
  await check(path, { tell: (_, problem) => expect.fail(problem) });
}

test.each([
  ['qcow2 cluster', inQcow2({ 20: be32(22) }), /cluster size/],
  ['qcow2 L1 table', inQcow2({ 36: be32(4 * MiB + 1) }), /L1 table is too large/],
  ['qcow2 refcount table', inQcow2({ 56: be32(2049) }), /refcount table is too large/, problemOf],
  ['qcow2 snapshots', inQcow2({ 60: be32(65_537), 68: be32(MiB) }), /snapshot table is too large/, info],
  ['qcow2 backing name', inQcow2({ 12: be32(512), 16: be32(1024) }), /name is too long/],
  ['VHDX block', inVhdx({ [ITEM]: u32(512 * MiB) }), /block size/],
  ['VHDX disk', inVhdx({ [ITEM + 16]: u64(64 * TiB + 512) }), /disk size/],
  ['VHDX metadata table', inVhdx({ [METADATA + 8]: u32(2048 << 16) }), /claims 2048 entries/],
  ['VHDX region table', inVhdx(Object.fromEntries(REGION_TABLES.map((at) => [at + 8, u32(2048)]))), /2048/],
  [
    'VHDX log',
    inVhdx(Object.fromEntries(HEADERS.map((at) => [at + 68, Buffer.concat([u32(17 * MiB), u64(GiB)])])), () =>
      logEntry(vhdx(MiB, []), { at: 0, sequence: 1 }),
    ),
    /log needs replaying, and is larger/,
  ],
  ['VMDK grain', inVmdk({ 20: u64((2 * GiB) / 512) }), /grain size/],
  ['VMDK grain table', inVmdk({ 44: u32(131_072) }), /table/],
  ['compressed VMDK grain', (path) => put(path, stream(DATA, { grain: 8 * MiB })), /grain size/],
  ['VMDK disk', listing([`RW ${2 ** 41 + 1} ZERO`]), /impossibly large/],
  ['VMDK extents', listing(Array(65_537).fill('RW 1 FLAT "x" 0')), /more than 65536 extents/],
  ['VMDK descriptor line', listing([`a="${'a'.repeat(65_536)}"`]), /longer than 65536/],
  ['EWF chunk', ewf({ sectorsPerChunk: 2 ** 19 }), /chunks of .* over the limit/],
  ['EWF chunk, once decompressed', ewf({ stored: Buffer.alloc(16 * MiB) }), /block is damaged/],
  [
    'EWF table',
    ewf({
      chunks: 2 ** 23,
      more: (writer) => writer.section('table', checked(record(20, { 0: 2 ** 22 + 1 })), 24 + 16 * MiB + 8),
    }),
    /chunk table over the limit/,
  ],
  [
    'RAID chunk that an overlay stores',
    async (path) => {
      const inputs = [{ format: 'raw', files: [put(`${path}.raw`, DATA)] }];
      const state = { inputs: { inputs, morph: 'raid0', morphOptions: { raid_chunksize: '1' } } };
      return put(path, await qcow2({ name: 'inputs', format: 'vdmount-stack', state }));
    },
    /raid_chunksize is 1/,
  ],
  ['AFF page', aff(`pagesize/${16 * MiB + 1}`), /page size is impossible/],
  ['AFF pages', aff(`page${2 ** 21}=x`), /more than 2097152 pages/],
])('%s', async (_, make, reason, use = read) => {
  const path = await make(scratch()('image'));
  const { result, reads, bytes } = await counting(() => use(path).catch(({ message }) => message));
  expect(result).toMatch(reason);
  expect(reads).toBeLessThan(100);
  expect(bytes).toBeLessThan(1.1 * MiB);
});
