// Discs that are built from their sectors' addresses. genisoimage and xorriso make the volumes, and isoinfo reads them.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { verify } from '../../src/commands/inspect/verify/index.js';
import { vdmount, vdmountOk } from '../commands/in-process.js';
import { audio, iso, nero, RAW, SECTOR, sheet, track } from '../support/cd.js';
import { edit, layerAt, put } from '../support/containers.js';
import { expectBytes, expectImage, noise, random, readRange } from '../support/data.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const [OLD, NEW] = [noise(200 * SECTOR), noise(30 * SECTOR, 2)];
const MODE = 'MODE1/2352';
const sectorsIn = (volume) => volume.length / SECTOR;
const raw = (data, start = 0, mode = MODE) => track(data, mode, { start, codes: false });
const pause = (sectors, start, mode = MODE) => raw(Buffer.alloc(sectors * SECTOR), start, mode);

function folder(files) {
  const at = scratch();
  for (const [name, parts] of Object.entries(files))
    put(at(name), Array.isArray(parts) ? Buffer.concat(parts) : parts);
  const copy = (name, ...flags) => ['convert', '--force', '-O', 'raw', ...flags, at(name), at('out')];
  return {
    at,
    /** Copies the disk, and expects these files in it. */
    async holds(name, wanted, ...flags) {
      await vdmountOk(...copy(name, ...flags));
      for (const [file, bytes] of Object.entries(wanted))
        expectBytes(
          await run('isoinfo', ['-R', '-i', at('out'), '-x', `/${file}`], { encoding: 'buffer' }),
          bytes,
        );
    },
    async refuses(name, reason, ...flags) {
      const { code, stderr } = await vdmount(copy(name, ...flags));
      expect([code > 0, stderr]).toEqual([true, expect.stringMatching(reason)]);
    },
  };
}

let first, second, start;
async function sessions() {
  if (first) return;
  const from = scratch();
  first = await iso(from, { old: OLD });
  start = sectorsIn(first) + 11_400;
  second = await iso(from, { new: NEW }, '-C', `0,${start}`, '-M', put(from('first.iso'), first));
}

test('a later session is offered, however the image holds the gap before it', async () => {
  await sessions();
  const [one, two, count] = [raw(first), raw(second, start), sectorsIn(first)];
  const { at, holds, refuses } = folder({
    'joined.img': [one, two],
    'pregap.img': [one, pause(150, start - 150), two],
    'filled.img': [one, Buffer.alloc(11_250 * RAW), pause(150, start - 150), two],
    'unlisted.cue': sheet('joined.img', [[MODE, 0]]),
    'early.cue': sheet('pregap.img', [
      [MODE, 0],
      [MODE, count],
    ]),
    'late.cue': sheet('joined.img', [
      [MODE, 0],
      [MODE, count + 20],
    ]),
    'cooked.bin': [first, second],
    'cooked.cue': sheet('cooked.bin', [
      ['MODE1/2048', 0],
      ['MODE1/2048', count],
    ]),
    'sessions.nrg': nero([[['MODE1/2048', first]], [['MODE1/2048', second]]], { atOnce: 'track' }),
  });
  const bare = folder({ 'joined.img': [one, two], 'pregap.img': readFileSync(at('pregap.img')) });
  for (const name of ['joined.img', 'pregap.img'])
    await bare.holds(name, { old: OLD, new: NEW }, '--disk', 2);
  await run('xorriso', ['-osirrox', 'on', '-indev', bare.at('out'), '-extract', '/old', bare.at('old')]);
  expectBytes(readFileSync(bare.at('old')), OLD);
  for (const name of ['filled.img', 'unlisted.cue', 'early.cue', 'late.cue', 'cooked.cue', 'sessions.nrg']) {
    await refuses(name, /a later session\); --disk 2/);
    await expectImage(at(name), first, { disk: '1' });
    await holds(name, { old: OLD, new: NEW }, '--disk', 2);
  }
});

test('files in a session that the image lacks fail, and the others open', async () => {
  await sessions();
  const { at, holds, refuses } = folder({
    'two.bin': raw(second, start),
    'two.iso': second,
    'gone.cue': sheet('one.bin', [[MODE, 0]]) + sheet('kept.bin', [[MODE, 0]], 2),
    'kept.bin': raw(second, start),
  });
  for (const name of ['two.bin', 'two.iso', 'kept.bin']) {
    await refuses(name, /lacks 200 sectors .* an earlier session[^]*--salvage/);
    const { disk } = await layerAt(at(name));
    await expect(readRange(disk, first.indexOf(OLD), 1)).rejects.toThrow('--on-corrupt zero');
    await holds(name, { old: Buffer.alloc(OLD.length), new: NEW }, '--salvage');
  }
  expect((await verify(at('two.bin'))).badRanges).toEqual([
    { offset: first.indexOf(OLD), length: OLD.length },
  ]);
  await expectImage(at('two.iso'), second, { format: 'raw' });
});

test("a plain file of a later session that needs no other, such as xorriso's, is whole", async () => {
  const { at, holds } = folder({
    'tree/new': NEW,
    'own.iso': await iso(scratch(), { new: NEW }, '-C', '0,900'),
  });
  await run('xorriso', ['-outdev', at('empty.iso'), '-mkdir', '/folder', '--']);
  await run('xorriso', [
    '-indev',
    at('empty.iso'),
    '-outdev',
    at('xorriso.iso'),
    '-grow_blindly',
    '5000',
    '-map',
    at('tree'),
    '/',
  ]);
  for (const name of ['own.iso', 'xorriso.iso']) await holds(name, { new: NEW });
});

test('seeded sheets that are wrong about the pregap give the volume whole', async () => {
  await sessions();
  const [next, count] = [random('pregaps'), sectorsIn(first)];
  for (let turn = 0; turn < 16; turn++) {
    const mode = ['MODE1/2352', 'MODE2/2352', 'MODE1/2048', 'MODE2/2336'][turn % 4];
    const [held, listed] = [0, 1].map(() => [0, 150, 1 + next(150)][next(3)]);
    const sound = mode.endsWith('2352') && next(2) ? [['AUDIO', listed + count]] : [];
    const { at } = folder({
      'cd.bin': [pause(held, -held, mode), raw(first, 0, mode), ...sound.map(() => audio(220))],
      'cd.cue': sheet('cd.bin', [[mode, listed], ...sound]),
    });
    await expectImage(at('cd.cue'), first);
  }
});

test('files in a later track are part of the one disk, or fail if that track is missing', async () => {
  const volume = await iso(scratch(), { a: OLD, b: Buffer.alloc(150 * SECTOR), c: NEW });
  const [end, later] = [volume.indexOf(NEW) - 150 * SECTOR, volume.indexOf(NEW)];
  const [one, gap, two] = [volume.subarray(0, end), volume.subarray(end, later), volume.subarray(later)];
  const tracks = (mode) => [
    [mode, 0],
    [mode, later / SECTOR, end / SECTOR],
  ];
  const { at, holds, refuses } = folder({
    'raw.bin': raw(volume),
    'raw.cue': sheet('raw.bin', tracks(MODE)),
    'cooked.bin': volume,
    'cooked.cue': sheet('cooked.bin', tracks('MODE1/2048')),
    '1.bin': raw(one),
    'gone.cue': sheet('1.bin', [[MODE, 0]]) + sheet('2.bin', [[MODE, 0]], 2),
    'disc.nrg': nero([
      [
        ['MODE1/2048', one],
        ['MODE1/2048', two, gap],
      ],
    ]),
  });
  for (const name of ['raw.cue', 'cooked.cue', 'disc.nrg']) {
    await holds(name, { a: OLD, c: NEW });
    await expectImage(at(name), volume);
    await expectImage(at(name), two, { disk: '2' });
  }
  await refuses('gone.cue', /lacks 180 sectors .* a later track/, '--disk', 1);
});

test('sectors that a dump skipped fail, and shift nothing', async () => {
  await sessions();
  const bin = raw(first);
  const { at, refuses } = folder({ 'cd.bin': [bin.subarray(0, 100 * RAW), bin.subarray(103 * RAW)] });
  await refuses('cd.bin', /lacks 3 sectors .* from sector 100/);
  await expectImage(at('cd.bin'), Buffer.from(first).fill(0, 100 * SECTOR, 103 * SECTOR), {
    onCorrupt: 'zero',
  });
});

test('a blank first sector, a MOTOROLA file and headers that count from elsewhere are ordinary', async () => {
  await sessions();
  const { at, holds } = folder({
    'blank.mdf': raw(first).fill(0, 0, RAW),
    'blank.iso': raw(first).fill(0, 0, 16 * RAW),
    'skewed.bin': raw(first, -150),
    'cd.bin': [raw(first), audio(9)],
    'cd.cue': sheet('cd.bin', [
      [MODE, 0],
      ['AUDIO', sectorsIn(first)],
    ]).replace('BINARY', 'MOTOROLA'),
  });
  for (const name of ['blank.mdf', 'blank.iso', 'skewed.bin', 'cd.cue']) {
    await holds(name, {});
    expectBytes(readFileSync(at('out')), first);
  }
});

test('a volume that counts the audio tracks is whole, and one that is cut is not', async () => {
  await sessions();
  const long = Buffer.from(first);
  long.writeUInt32LE(sectorsIn(first) + 9, 16 * SECTOR + 80);
  const { holds, refuses } = folder({
    'cd.bin': [raw(long), audio(9)],
    'cd.cue': sheet('cd.bin', [
      [MODE, 0],
      ['AUDIO', sectorsIn(first)],
    ]),
    'cut.bin': raw(first).subarray(0, 100 * RAW),
    'cut.cue': sheet('cut.bin', [[MODE, 0]]) + sheet('sound.bin', [['AUDIO', 0]], 2),
    'noise.bin': raw(OLD).subarray(0, -7),
    'later.bin': raw(OLD, 5000),
  });
  await holds('cd.cue', { old: OLD });
  await refuses('cut.cue', /lacks \d+ sectors/);
  await refuses('noise.bin', /ends within a sector[^]*--salvage/);
  await refuses('later.bin', /starts at sector 5000[^]*--salvage/);
});

test.each([
  [1, 'disc'],
  [2, 'disc'],
  [1, 'track'],
  [2, 'track'],
])('Nero, version %i, %s at once', async (version, atOnce) => {
  await sessions();
  const image = (...all) => nero(all, { version, atOnce });
  for (const mode of ['MODE1/2048', 'MODE2/2336', 'MODE2/2352', 'MODE1/2448']) {
    const data = [mode, raw(first, 0, mode), pause(150, -150, mode)];
    await expectImage(put(scratch()('disc'), image([data, ['AUDIO', audio(5)]])), first);
  }
  const plain = image([['MODE1/2048', first]]);
  const { holds, refuses } = folder({
    'extra.nrg': image(
      [['AUDIO', audio(5)]],
      [['MODE1/2048', await iso(scratch(), { new: NEW }, '-C', '0,11405')]],
    ),
    'audio.nrg': image([['AUDIO', audio(5)]]),
    'short.nrg': plain.subarray(SECTOR),
  });
  await holds('extra.nrg', { new: NEW });
  await refuses('audio.nrg', /audio CD/);
  await refuses('short.nrg', /Nero's footer points past the end/);
});

test('an overlay whose record names no rules shows the tracks as they are listed and stored', async () => {
  await sessions();
  const count = sectorsIn(first);
  const alone = Buffer.concat([second.subarray(0, 18 * SECTOR), Buffer.alloc((start - 18) * SECTOR), second]);
  const { at } = folder({
    'cd.bin': raw(first),
    'wrong.cue': sheet('cd.bin', [[MODE, 150]]),
    'two.cue': sheet('cd.bin', [
      [MODE, 0],
      [MODE, count - 50],
    ]),
    'joined.img': [raw(first), raw(second, start)],
    'alone.img': raw(second, start),
  });
  for (const [name, shown] of [
    ['wrong.cue', first.subarray(150 * SECTOR)],
    ['two.cue', first.subarray(0, -50 * SECTOR)],
    ['joined.img', Buffer.concat([first, second])],
    ['alone.img', alone],
  ]) {
    const overlay = at(`${name}.qcow2`);
    await run('qemu-img', [
      'create',
      '-q',
      '-f',
      'qcow2',
      '-u',
      '-b',
      name,
      '-F',
      'raw',
      overlay,
      `${shown.length}`,
    ]);
    edit(overlay, (bytes) => bytes.write('cue', bytes.indexOf('raw')));
    await expectImage(overlay, shown);
  }
});
