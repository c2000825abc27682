import { readFileSync, rmSync, truncateSync } from 'node:fs';
import { expect, test } from 'vitest';
import { openImage } from '../../src/index.js';
import { verify } from '../../src/commands/inspect/verify/index.js';
import { vdmount, vdmountOk } from '../commands/in-process.js';
import { audio, iso, RAW, SECTOR, sheet, track } from '../support/cd.js';
import { edit, layerAt, put } from '../support/containers.js';
import { expectBytes, expectImage, noise, random, readRange } from '../support/data.js';
import { mount } from '../support/mount.js';
import { nginx } from '../support/nginx.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { warningsFor } from '../support/warnings.js';

const DATA = noise(40 * SECTOR);
const OTHER = noise(30 * SECTOR, 2);
const ONE_TRACK = sheet('cd.bin', [['MODE1/2352', 0]]);
const BIN = track(DATA);
const saying = (...texts) => texts.map((text) => expect.stringContaining(text));

function disc(tracks, ...parts) {
  const at = scratch();
  put(at('cd.bin'), Buffer.concat(parts));
  put(at('cd.cue'), sheet('cd.bin', tracks));
  return at;
}

async function byBchunk(at, number = 1) {
  await run('bchunk', ['cd.bin', 'cd.cue', 'judge'], { cwd: at() });
  return readFileSync(at(`judge0${number}.iso`));
}

const fileIn = (image, name) => run('isoinfo', ['-R', '-i', image, '-x', `/${name}`], { encoding: 'buffer' });

test.each(['MODE1/2048', 'MODE1/2352', 'MODE2/2352', 'MODE2/2336', 'MODE1/2448'])('%s', async (mode) => {
  const volume = await iso(scratch(), { file: DATA });
  const at = disc([[mode, 0]], track(volume, mode));
  if (mode.endsWith('2352')) expectBytes(await byBchunk(at), volume);
  await expectImage(at('cd.cue'), volume);
  expect(await warningsFor(at('cd.cue'), volume)).toEqual([]);
  expect((await verify(at('cd.cue'))).result).toBe(mode.endsWith('2048') ? 'unverified' : 'verified');
  expect(await warningsFor(at('cd.bin'), volume)).toEqual([]);
  rmSync(at('cd.cue'));
  expect(await warningsFor(at('cd.bin'), volume)).toEqual([]);
  await expectImage(at('cd.bin'), readFileSync(at('cd.bin')), { format: 'raw' });
});

test("a Video CD by vcdimager reads as bchunk has it, and its sectors' codes are checked", async () => {
  const at = scratch();
  put(at('data'), DATA);
  // Sectors of form 2 with no EDC, which vcdimager copies as they are.
  put(
    at('xa'),
    Buffer.concat(Array(200).fill(Buffer.concat([noise(2332)], 2336).fill('0101620001016200', 0, 8, 'hex'))),
  );
  put(
    at('cd.xml'),
    `<?xml version="1.0"?><!DOCTYPE videocd PUBLIC "-//GNU//DTD VideoCD//EN" "videocd.dtd">
    <videocd xmlns="http://www.gnu.org/software/vcdimager/1.0/" class="vcd" version="2.0"><info/><pvd/>
    <filesystem><file src="data"><name>DATA.DAT</name></file><file src="xa" format="mixed"><name>XA.DAT</name></file></filesystem>
    <sequence-items><sequence-item src="film.mpg" id="film"/></sequence-items></videocd>`,
  );
  // A pack of MPEG 1 with the header of a video sequence, and padding.
  const pack = Buffer.alloc(2324, 0xff);
  pack.write('000001ba2100010001801b91' + '000001e009020f' + '000001b3160120832cec60a4', 'hex');
  put(at('film.mpg'), Buffer.concat(Array(20).fill(pack)));
  await run('vcdxbuild', ['-q', '-c', 'cd.cue', '-b', 'cd.bin', 'cd.xml'], { cwd: at() });

  const whole = Buffer.concat([await byBchunk(at), Buffer.alloc(150 * SECTOR), await byBchunk(at, 2)]);
  expect(await warningsFor(at('cd.cue'), whole)).toEqual(saying('form 2'));
  await vdmountOk('convert', '-O', 'raw', at('cd.cue'), at('out.iso'));
  const film = await run('isoinfo', ['-i', at('out.iso'), '-x', '/MPEGAV/AVSEQ01.DAT;1'], {
    encoding: 'buffer',
  });
  expect(film.includes(Buffer.concat(Array(20).fill(pack.subarray(0, SECTOR))))).toBe(true);
  await expectImage(put(scratch()('bare.bin'), readFileSync(at('cd.bin'))), whole);
  const alone = readFileSync(at('cd.bin')).subarray(0, ((await byBchunk(at)).length / SECTOR) * RAW);
  expect((await verify(put(scratch()('one.bin'), alone))).incomplete).toEqual(saying('a later track'));
  await run('vcdxbuild', ['-q', '--sector-2336', '-c', 'short.cue', '-b', 'short.bin', 'cd.xml'], {
    cwd: at(),
  });
  await run('vcdxbuild', ['-q', '--image-type=nrg', '--image-option=nrg=cd.nrg', 'cd.xml'], { cwd: at() });
  for (const name of ['short.cue', 'cd.nrg']) {
    const { disk } = await layerAt(at(name));
    // The descriptor holds the time.
    expectBytes(await readRange(disk, 150 * SECTOR), whole.subarray(150 * SECTOR));
  }
  await expectImage(at('cd.cue'), await byBchunk(at, 2), { disk: '2' });
  for (const disk of ['1', 'track 2'])
    expect(await verify(at('cd.cue'), { disk })).toMatchObject({ damage: [], result: 'verified' });
  edit(at('cd.bin'), (bytes) => [225, 226, 230].forEach((sector) => (bytes[sector * RAW + 100] ^= 1)));
  expect(await verify(at('cd.cue'), { disk: '1' })).toMatchObject({
    result: 'damaged',
    damage: saying('sectors 225 to 226 of track 1', 'sector 230 of track 1'),
  });
});

test('a wrong EDC fails verify but not a read, and a dump without codes is unverified', async () => {
  const at = disc([['MODE1/2352', 0]], BIN);
  edit(at('cd.bin'), (bytes) => (bytes[7 * RAW + 2064] ^= 1));
  await expectImage(at('cd.cue'), DATA);
  const { code, stdout } = await vdmount(['verify', at('cd.cue')]);
  expect([code > 0, stdout]).toEqual([
    true,
    expect.stringContaining('the EDC is wrong in sector 7 of track 1'),
  ]);
  put(at('cd.bin'), track(DATA, 'MODE1/2352', { codes: false }));
  expect((await verify(at('cd.cue'))).result).toBe('unverified');
});

test('a mixed-mode CD shows its data track and speaks of the rest', async () => {
  const at = disc(
    [
      ['MODE1/2352', 0],
      ['AUDIO', 60, 40],
      ['AUDIO', 90],
    ],
    BIN,
    audio(80),
  );
  expectBytes(await byBchunk(at), DATA);
  for (const name of ['cd.cue', 'cd.bin'])
    expect(await warningsFor(at(name), DATA)).toEqual(saying('2 audio tracks'));
  put(
    at('cd.cue'),
    sheet('cd.bin', [
      ['MODE1/2352', 0],
      ['AUDIO', 60],
    ]),
  );
  expect(await warningsFor(at('cd.cue'), DATA)).toEqual(saying('last 20 sectors', 'audio track is left out'));
  rmSync(at('cd.cue'));
  expect(await warningsFor(at('cd.bin'), DATA)).toEqual(saying('80 of its sectors are taken for audio'));
});

test('seeded discs: any track of any mode, with pregaps, in one file or several', async () => {
  const next = random('discs');
  const at = scratch();
  const modes = ['AUDIO', 'MODE1/2048', 'MODE1/2352', 'MODE2/2352', 'MODE2/2336'];
  for (let turn = 0; turn < 20; turn++) {
    const [files, expected] = [[], []];
    for (let number = 1; number <= 4; number++) {
      if (number === 1 || next(2)) files.push({ first: number, sectors: 0, tracks: [], parts: [] });
      const [file, mode, pregap] = [files.at(-1), modes[next(modes.length)], next(2) * next(9)];
      const data = noise((pregap + 1 + next(20)) * SECTOR, `${turn}/${number}`);
      file.tracks.push([mode, file.sectors + pregap, pregap ? file.sectors : undefined]);
      file.parts.push(mode === 'AUDIO' ? audio(data.length / SECTOR) : track(data, mode, { codes: false }));
      file.sectors += data.length / SECTOR;
      if (mode !== 'AUDIO') expected.push(data.subarray(pregap * SECTOR));
    }
    for (const { first, parts } of files) put(at(`${first}.bin`), Buffer.concat(parts));
    put(at('cd.cue'), files.map(({ first, tracks }) => sheet(`${first}.bin`, tracks, first)).join(''));
    for (const [index, data] of expected.entries())
      await expectImage(at('cd.cue'), data, { disk: `${index + 1}` });
  }
});

test('a pregap may lie in the file before, and audio files need not be there', async () => {
  const at = scratch();
  put(at('two.bin'), BIN);
  const lines = [
    'FILE "one.wav" WAVE',
    'TRACK 01 AUDIO',
    'INDEX 01 00:00:00',
    'TRACK 02 MODE1/2352',
    'PREGAP 00:01:00',
  ];
  put(at('cd.cue'), [...lines, 'INDEX 00 03:00:00', 'FILE "two.bin" BINARY', 'INDEX 01 00:00:00'].join('\n'));
  await expectImage(at('cd.cue'), DATA);
  await expectImage(at('two.bin'), DATA);
});

test.each(['MODE2/2352', 'MODE2/2336'])('the files of an enhanced CD open (%s)', async (mode) => {
  const start = 1200;
  const volume = await iso(scratch(), { file: DATA }, '-C', `0,${start}`);
  const at = disc(
    [
      ['AUDIO', 0],
      [mode, 50],
    ],
    audio(50),
    track(volume, mode, { start }),
  );
  if (mode.endsWith('2352')) put(at('bare.bin'), readFileSync(at('cd.bin')));
  for (const name of mode.endsWith('2352') ? ['cd.cue', 'cd.bin', 'bare.bin'] : ['cd.cue']) {
    await vdmountOk('convert', '--force', '-O', 'raw', at(name), at('out.iso'));
    expectBytes(await fileIn(at('out.iso'), 'file'), DATA);
    expectBytes(readFileSync(at('out.iso')).subarray(start * SECTOR), volume);
  }
});

test('a later session that has lost its root directory stays at its place', async () => {
  const volume = (await iso(scratch(), { file: DATA }, '-C', '0,100')).subarray(0, 20 * SECTOR);
  const at = disc(
    [
      ['AUDIO', 0],
      ['MODE1/2352', 5],
    ],
    audio(5),
    track(volume, 'MODE1/2352', { start: 100 }),
  );
  const { disk, warnings } = await layerAt(at('cd.cue'));
  expect(warnings[0]).toContain('the root directory of track 2 was not found');
  expectBytes(await readRange(disk, 100 * SECTOR), volume);
});

test('a later session shows the files of the one before', async () => {
  const from = scratch();
  const first = await iso(from, { old: DATA });
  const second = await iso(from, { new: OTHER }, '-C', '0,500', '-M', put(from('first.iso'), first));
  const tracks = [
    ['MODE1/2352', 0],
    ['MODE1/2352', first.length / SECTOR],
  ];
  const at = disc(tracks, track(first), track(second, 'MODE1/2352', { start: 500 }));
  await vdmountOk('convert', '--disk', 2, '-O', 'raw', at('cd.cue'), at('out.iso'));
  expectBytes(await fileIn(at('out.iso'), 'old'), DATA);
  expectBytes(await fileIn(at('out.iso'), 'new'), OTHER);
});

test('a dump without a sheet may start with the pregap', async () => {
  const pregap = track(Buffer.alloc(150 * SECTOR), 'MODE1/2352', { start: -150, codes: false });
  expect(await warningsFor(put(scratch()('cd.img'), Buffer.concat([pregap, BIN])), DATA)).toEqual(
    saying('150'),
  );
});

const latin1 = (text) => Buffer.from(text, 'latin1');
const naming = (name) => ONE_TRACK.replace('"cd.bin"', name);

test.each([
  ['CRLF and a BOM', `\ufeff${ONE_TRACK.replaceAll('\n', '\r\n')}`],
  ['CR, tabs and the end mark of DOS', `${ONE_TRACK.replaceAll('\n', '\r').replaceAll(' ', '\t')}\x1a`],
  ['UTF-16', Buffer.from(`\ufeff${naming('"été.bin"')}`, 'utf16le'), 'été.bin'],
  ['UTF-16 without a mark', Buffer.from(ONE_TRACK, 'utf16le').swap16()],
  ['lower case', ONE_TRACK.toLowerCase()],
  ['comments and titles', `My disc\nREM FILE "no.bin" BINARY\nTITLE "A"\n${ONE_TRACK}; the end`],
  ['long comments', `${'REM a comment\n'.repeat(400)}${ONE_TRACK}`],
  ['no quotes', naming('my disc 1.bin'), 'my disc 1.bin'],
  ['no type', ONE_TRACK.replace(' BINARY', '')],
  ['a Windows path', naming('"C:\\Games\\New\\CD.BIN"')],
  ['a share', naming('"\\\\server\\cds\\cd.bin"')],
  ["another machine's path", naming('"/home/nobody/cd.bin"')],
  ['a folder', naming('"tracks\\cd.bin"'), 'tracks/cd.bin'],
  ['a colon', naming('"http:cd.bin"'), 'http:cd.bin'],
  ['another letter case', naming('"ÉTÉ.BIN"'), 'Été.bin'.normalize('NFD')],
  ['code page 1252', latin1(naming('"\x8cuvre \xe0.bin"')), 'Œuvre à.bin'],
  ['code page 1251', latin1(naming('"\xc4\xe8\xf1\xea.bin"')), 'Диск.bin'],
  ['Shift JIS, whose letters may end in a backslash', latin1(naming('"\x83\x5c\x83\x74.bin"')), 'ソフ.bin'],
])('a sheet with %s', async (_, text, name = 'cd.bin') => {
  const at = scratch();
  put(at(name), BIN);
  expect(await warningsFor(put(at('sheet.CUE'), text), DATA)).toEqual([]);
});

test('a sheet and its file that were renamed together open with a warning', async () => {
  const at = scratch();
  put(at('game.bin'), BIN);
  expect(await warningsFor(put(at('game.cue'), ONE_TRACK), DATA)).toEqual(
    saying('game.bin is read in its place'),
  );
});

test.each([
  [sheet('cd.bin', [['AUDIO', 0]]), 'this is an audio CD'],
  [sheet('gone.bin', [['MODE1/2352', 0]]), 'its file gone.bin is missing'],
  [sheet('cd.bin', [['MODE1/2048', 0]]), 'has whole sectors there'],
  [sheet('cd.bin', [['MODE1/2448', 0]]), 'has no such sectors there'],
  [sheet('cd.bin', [['MODE1/2352', 40]]), 'track 1 lies past the end of cd.bin'],
  [sheet('cd.bin', [['MODE3/2352', 0]]), 'line 2 of the cue sheet: the mode MODE3/2352'],
  [
    sheet('cd.bin', [
      ['MODE1/2352', 9],
      ['AUDIO', 3],
    ]),
    'line 5 of the cue sheet: this INDEX is out of order',
  ],
  [ONE_TRACK.replace('00:00:00', '00:00:75'), 'no such time'],
  [ONE_TRACK.replace('INDEX 01', 'INDEX 00'), 'track 1 has no INDEX 01'],
  [ONE_TRACK.replace('BINARY', 'WAVE'), 'of type WAVE'],
  [naming('"../outside.bin"'), "lies outside the image's folder"],
])('bad sheet %# is refused', async (text, reason) => {
  const at = scratch();
  for (const name of ['in/cd.bin', 'outside.bin']) put(at(name), BIN);
  await expect(openImage(put(at('in/sheet.cue'), text))).rejects.toThrow(reason);
});

test('a sheet that mistakes headerless sectors for plain ones, or the reverse, is refused', async () => {
  const volume = await iso(scratch(), { file: DATA });
  const plain = disc([['MODE2/2336', 0]], volume);
  await expect(openImage(plain('cd.cue'))).rejects.toThrow('has sectors of 2048 bytes');
  const headerless = disc([['MODE1/2048', 0]], track(volume, 'MODE2/2336'));
  await expect(openImage(headerless('cd.cue'))).rejects.toThrow('has sectors of 2336 bytes');
});

test('a file of audio is no raw disk, and a raw disk of the same size is', async () => {
  const at = disc([['AUDIO', 0]], audio(32));
  await expect(openImage(at('cd.bin'))).rejects.toThrow('this is an audio CD');
  expect(await warningsFor(put(at('disk.bin'), audio(32)), audio(32))).toEqual([]);
  expect(await warningsFor(put(at('song.bin'), audio(33)), audio(33))).toEqual(saying('audio track'));
});

test('sectors that are lost fail, or are recorded as zeros', async () => {
  const at = disc(
    [
      ['MODE1/2352', 0],
      ['AUDIO', 40],
    ],
    Buffer.from(BIN).fill(7, 3 * RAW, 4 * RAW),
  );
  truncateSync(at('cd.bin'), 38 * RAW + 5);
  const { disk, warnings } = await layerAt(at('cd.cue'));
  expect(warnings[0]).toContain('may be truncated');
  await expect(readRange(disk, 3 * SECTOR + 9, 1)).rejects.toThrow('lacks the sync pattern');
  await expect(readRange(disk, 38 * SECTOR, 1)).rejects.toThrow('past the end of the file');
  const left = Buffer.from(DATA)
    .fill(0, 3 * SECTOR, 4 * SECTOR)
    .fill(0, 38 * SECTOR);
  await expectImage(at('cd.cue'), left, { onCorrupt: 'zero' });
  expect((await verify(at('cd.cue'))).badRanges).toEqual([
    { offset: 3 * SECTOR, length: SECTOR },
    { offset: 38 * SECTOR, length: 2 * SECTOR },
  ]);
});

test('a scrambled sector is not taken for data, though a link block is', async () => {
  // The scrambler of ECMA-130, annex B.
  const bin = Buffer.from(BIN);
  for (let [at, register] = [3 * RAW + 12, 1]; at < 4 * RAW; at++) {
    bin[at] ^= register & 0xff;
    for (let bit = 0; bit < 8; bit++) register = (register >> 1) | (((register ^ (register >> 1)) & 1) << 14);
  }
  bin[4 * RAW + 15] |= 0x60;
  const { disk } = await layerAt(disc([['MODE1/2352', 0]], bin)('cd.cue'));
  await expect(readRange(disk, 3 * SECTOR, 1)).rejects.toThrow('is scrambled');
  expectBytes(await readRange(disk, 4 * SECTOR), DATA.subarray(4 * SECTOR));
});

test('over HTTP, by the sheet or by the file, and mounted under an overlay that keeps its track', async () => {
  const at = disc(
    [
      ['MODE1/2352', 0],
      ['MODE2/2352', 40],
    ],
    BIN,
    track(OTHER, 'MODE2/2352', { start: 40 }),
  );
  edit(at('cd.cue'), (bytes) => bytes.write('CD.BIN', 6));
  const server = await nginx(at());
  await expectImage(server.url('cd.cue'), DATA);
  await expectImage(server.url('cd.bin'), OTHER, { disk: '2' });
  await expect(openImage(at('cd.cue'), { disk: '3' })).rejects.toThrow('has no disk 3');
  const mounted = await mount(
    ['--disk', 2, '--overlay', at('o.qcow2'), '--name', 'cd.iso', at('cd.cue')],
    at('mnt'),
  );
  expectBytes(readFileSync(mounted.path('cd.iso')), OTHER);
  await mounted.unmount();
  await expectImage(at('o.qcow2'), OTHER);
});
