import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import {
  copyFileSync,
  existsSync,
  readFileSync,
  renameSync,
  rmSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { createServer } from 'node:http';
import { basename } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { openImage } from '../../src/index.js';
import { expectBytes, expectImage, noise } from '../support/data.js';
import { nginx } from '../support/nginx.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { warningsFor } from '../support/warnings.js';

const bytes = noise(70_001);

async function split(...args) {
  const at = scratch();
  writeFileSync(at('whole'), bytes);
  await run('split', ['whole', ...args], { cwd: at() });
  return at;
}

test.each([
  ['disk.aa', ['disk.', '-b', 2000]],
  ['xaa', ['-n', 6]],
  ['disk.000', ['disk.', '-b', 9000, '-d', '-a', 3]],
  ['disk.raw.001', ['disk.raw.', '-b', 9000, '--numeric-suffixes=1', '-a', 3]],
  ['widening.aa', ['widening.', '-b', 105]],
  ['widening.00', ['widening.', '-b', 700, '-d']],
  ['hex.000', ['hex.', '-b', 3000, '-x', '-a', 3]],
  ['twelve.000', ['twelve.', '-b', 6000, '-x', '-a', 3]],
  ['widening-hex.00', ['widening-hex.', '-b', 280, '-x']],
  ['x00', ['-b', 9000, '-d']],
  ['part00', ['part', '-b', 9000, '-d']],
  ['disk.imgaa', ['disk.img', '-b', 9000]],
  ['dataaa', ['data', '-b', 2000]],
  ['disk.img.part-aa', ['disk.img.part-', '-b', 9000]],
  ['disk.000.bin', ['disk.', '-b', 9000, '-d', '-a', 3, '--additional-suffix=.bin']],
  ['xaa.raw', ['-b', 9000, '--additional-suffix=.raw']],
  ['unwidened.00', ['unwidened.', '-b', 720, '-d', '-a', 2]],
])('%s finds the rest of what split made', async (first, args) => {
  await expectImage((await split(...args))(first), bytes);
});

test('numbers go on past their width', async () => {
  const at = scratch();
  for (let part = 0; part * 690 < bytes.length; part++) {
    writeFileSync(at(`d.${String(part + 1).padStart(2, '0')}`), bytes.subarray(part * 690, (part + 1) * 690));
  }
  await expectImage(at('d.01'), bytes);
});

test('either case, among unrelated files, in a folder and over HTTP', async () => {
  const at = await split('my disk.', '-b', 20_000);
  renameSync(at('my disk.aa'), at('my disk.AA'));
  renameSync(at('my disk.ac'), at('my disk.AC'));
  for (const other of ['gz', 'md5', 'AA.txt']) writeFileSync(at(`my disk.${other}`), 'notes');
  await expectImage(at('my disk.AA'), bytes);
  await expectImage((await nginx(at())).url('my%20disk.AA'), bytes);
});

test('a gap is named', async () => {
  const at = await split('d.', '-b', 5000, '-d', '-a', 3);
  const message = 'the part d.002 is missing, though d.003 is there';
  rmSync(at('d.002'));
  await expect(openImage(at('d.000'))).rejects.toThrow(message);
  await expect(openImage((await nginx(at())).url('d.000'))).rejects.toThrow(message);
  for (const part of [3, 4, 5, 6, 7, 8, 9]) rmSync(at(`d.00${part}`));
  await expect(openImage(at('d.000'))).rejects.toThrow('d.002 is missing, though d.010');
});

test('a duplicate, a short part and a late start are refused', async () => {
  const letters = await split('d.', '-b', 20_000);
  copyFileSync(letters('d.ab'), letters('d.AB'));
  await expect(openImage(letters('d.aa'))).rejects.toThrow('d.AB and d.ab claim to be the same part');
  const numbers = await split('d.', '-b', 20_000, '-d', '-a', 3);
  await expect(openImage(numbers('d.001'))).rejects.toThrow('not the first part: name d.000');
  truncateSync(numbers('d.002'), 512);
  await expect(openImage(numbers('d.000'))).rejects.toThrow('d.002 has 512 bytes but d.000 has 20000');
});

test('a lone file is its own bytes', async () => {
  const at = await split('d', '-b', 20_000);
  copyFileSync(at('whole'), at('lone.001'));
  expect(await warningsFor(at('lone.001'), bytes)).toEqual([]);
});

/** Writes `bytes` in parts of `size`, named by their index from 0. */
function cut(size, nameOf, whole = bytes) {
  const at = scratch();
  for (let part = 0; part * size < whole.length; part++) {
    writeFileSync(at(nameOf(part)), whole.subarray(part * size, (part + 1) * size));
  }
  return at;
}

const digits = (number, width = 3) => String(number).padStart(width, '0');

test.each(
  [
    (part) => (part ? `d.${digits(part + 1)}.dmgpart` : 'd.dmg'),
    (part) => (part ? `d(${part + 1}).bin` : 'd.bin'),
    (part) => `d_${digits(part + 1)}`,
    (part) => `d_${digits(part)}`,
    (part) => `d_${digits(part + 1, 2)}`,
    (part) => `d_a${String.fromCharCode(97 + part)}`,
    (part) => `DXAA${String.fromCharCode(65 + part)}`,
  ].map((nameOf) => [nameOf(0), nameOf]),
)('%s is joined as The Sleuth Kit joins it', async (first, nameOf) => {
  const at = cut(6144, nameOf);
  const joined = execFileSync('img_cat', ['-i', 'raw', at(first)]);
  expectBytes(joined, bytes);
  await expectImage(at(first), joined);
  await expect(openImage(at(nameOf(2)))).rejects.toThrow(`not the first part: name ${first}`);
  await expect(openImage(at(nameOf(11)))).rejects.toThrow(`not the first part: name ${first}`);
  for (const lost of [3, 1]) {
    rmSync(at(nameOf(lost)));
    await expect(openImage(at(first))).rejects.toThrow(`the part ${nameOf(lost)} is missing`);
  }
});

test('after 999, AFFLIB counts in base 36', async () => {
  const at = cut(
    67,
    (part) => `d.${part < 1000 ? digits(part) : (12_960 + part - 1000).toString(36).toUpperCase()}`,
  );
  await expectImage(at('d.000'), bytes);
  await expect(openImage(at('d.010'))).rejects.toThrow('name d.000');
});

test('a hexadecimal set that has lost parts is never read as a decimal one', async () => {
  const at = await split('d.', '-x', '-a', 3, '-b', 2000);
  const { url } = await nginx(at());
  await expectImage(url('d.000'), bytes);
  await expect(openImage(at('d.00b'))).rejects.toThrow('name d.000');
  rmSync(at('d.00a'));
  for (const name of [at('d.000'), url('d.000')]) {
    await expect(openImage(name)).rejects.toThrow('d.00a is missing, though d.00b');
  }
  for (const letter of 'bcdef') rmSync(at(`d.00${letter}`));
  await expect(openImage(at('d.000'))).rejects.toThrow('is missing, though d.01a');
});

test('a later part is refused without the first, and so is a set whose first part is short', async () => {
  const at = await split('d.', '-b', 40_000, '-a', 3, '--numeric-suffixes=1');
  truncateSync(at('d.001'), 512);
  await expect(openImage(at('d.001'))).rejects.toThrow('d.002 has 30001 bytes but d.001 has 512');
  await expectImage(at('d.001'), Buffer.concat([bytes.subarray(0, 512), bytes.subarray(40_000)]), {
    format: 'split',
  });
  rmSync(at('d.001'));
  await expect(openImage(at('d.002'))).rejects.toThrow('whose first part, d.001, is missing');
  await expectImage(at('d.002'), bytes.subarray(40_000), { format: 'raw' });

  const many = await split('d.', '-b', 500, '-a', 3, '--numeric-suffixes=1');
  rmSync(many('d.001'));
  await expect(openImage(many('d.120'))).rejects.toThrow('whose first part, d.001, is missing');
});

test('numbered disks stay apart, and a doubt either way is told', async () => {
  const at = scratch();
  await run('/sbin/mkfs.fat', ['-C', at('floppy'), 160]);
  const floppy = readFileSync(at('floppy'));
  for (const pair of [
    ['a_01', 'a_02'],
    ['b.bin', 'b(2).bin'],
    ['c01.img', 'c02.img'],
    ['d_001', 'd_002'],
    ['box.001.img', 'box.002.img'],
  ]) {
    for (const name of pair) writeFileSync(at(name), floppy);
    for (const name of pair) expect(await warningsFor(at(name), floppy)).toEqual([]);
  }
  const halves = [bytes.subarray(0, 40_000), bytes.subarray(40_000)];
  for (const stem of ['e_0', 'f0'])
    halves.forEach((half, index) => writeFileSync(at(stem + (index + 1)), half));
  expect(await warningsFor(at('e_01'), bytes)).toEqual([expect.stringContaining('may be a disk of its own')]);
  expect(await warningsFor(at('f01'), halves[0])).toEqual([
    expect.stringContaining('f02 may be its next part'),
  ]);
  await expectImage(at('f01'), bytes, { format: 'split' });

  const proven = cut(100_000, (part) => `g_0${part + 1}`, floppy);
  expect(await warningsFor(proven('g_01'), floppy)).toEqual([]);
});

/** Serves a folder. `absent` answers for a file that is not there, or not admitted. */
async function serve(at, absent, admits = () => true) {
  const asked = [];
  const server = createServer((request, response) => {
    const url = new URL(request.url, 'http://localhost');
    asked.push(request.url);
    const path = at(basename(url.pathname));
    const body = existsSync(path) && admits(url) ? readFileSync(path) : absent;
    if (typeof body === 'number') return response.writeHead(body).end();
    if (typeof body === 'string') return response.writeHead(200, { 'content-type': 'text/html' }).end(body);
    const [start, end] = /(\d+)-(\d+)/.exec(request.headers.range).slice(1).map(Number);
    const part = body.subarray(start, end + 1);
    const range = `bytes ${start}-${start + part.length - 1}/${body.length}`;
    response.writeHead(206, { etag: '"1"', 'content-range': range, 'content-length': part.length }).end(part);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return { url: (name) => `http://127.0.0.1:${server.address().port}/folder/${name}`, asked };
}

test.each([
  [403, 'denied access to d.004'],
  ['<p>A script writes this page, and ignores ranges', 'denied access to d.004'],
  [Buffer.from('<!DOCTYPE html><title>Not found</title>'), 'sent a web page for d.004'],
])(
  'a server that never says 404 ends a set, with a warning if that is a guess (%#)',
  async (absent, said) => {
    const nameOf = (part) => `d.${digits(part + 1)}`;
    const even = bytes.subarray(0, 60_000);
    const guessed = await serve(cut(20_000, nameOf, even), absent);
    expect(await warningsFor(guessed.url('d.001'), even)).toEqual([expect.stringContaining(said)]);
    const at = cut(20_000, nameOf);
    const { url } = await serve(at, absent);
    expect(await warningsFor(url('d.001'), bytes)).toEqual([]);
    await expect(openImage(url('d.002'))).rejects.toThrow('name d.001');
    rmSync(at('d.002'));
    await expect(openImage(url('d.001'))).rejects.toThrow('d.002 is missing, though d.003');
  },
);

test('parts get a query that may be a token for the folder, and no other', async () => {
  const at = cut(20_000, (part) => `d_${digits(part + 1)}`);
  const folder = await serve(at, 404, ({ searchParams }) => searchParams.get('sig') === 'a b');
  expect(await warningsFor(folder.url('d_001?sv=1&sr=c&sig=a%20b'), bytes)).toEqual([]);

  const dotted = cut(20_000, (part) => `d.${digits(part + 1)}`);
  const blob = await serve(dotted, 404, ({ search }) => search !== '');
  const warnings = await warningsFor(blob.url('d.001?sv=1&sr=b&sig=secret'), bytes.subarray(0, 20_000));
  expect(warnings).toEqual([expect.stringContaining('query may admit no other file')]);
  expect(warnings[0]).not.toContain('secret');
  expect(blob.asked.filter((url) => url.includes('secret') && !url.includes('d.001'))).toEqual([]);
});
