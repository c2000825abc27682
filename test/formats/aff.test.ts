import { createHash } from 'node:crypto';
import { copyFileSync, readdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { deflateSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { VdmountError } from '../../src/base/error.js';
import { silentLog } from '../../src/base/report.js';
import { openImage } from '../../src/index.js';
import { openLayer } from '../../src/open/layer.js';
import { namedTarget } from '../../src/open/target.js';
import { withSession } from '../../src/open/session.js';
import { counting } from '../hostile/work.js';
import { AFF_SIGNATURE, affSegment } from '../support/aff.js';
import { expectBytes, expectImage, noise, random, readRange } from '../support/data.js';
import { nginx } from '../support/nginx.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { byXmount } from '../support/xmount.js';

const PAGE = 65_536;
const text = (length) => Buffer.from(noise(length / 2, 2).toString('hex'));
/** Pages that are stored plainly, as zeros and compressed, and a short last one. */
const bytes = Buffer.concat([noise(2 * PAGE), Buffer.alloc(2 * PAGE), text(3 * PAGE + 1234)]);

async function convert(name, options = [], content = bytes) {
  const at = scratch();
  writeFileSync(at('source.raw'), content);
  await run('affconvert', ['-q', '-s', '64k', ...options, '-o', at(name), at('source.raw')]);
  return at;
}

const inspect = (name, use, options = {}) =>
  withSession(options, async (session) => use(await openLayer(session, namedTarget(session, name, options))));

/** The disk with a range read as zeros. */
const without = (start, end) => Buffer.from(bytes).fill(0, start, end);

test.each([
  ['zlib', []],
  ['LZMA', ['-L']],
  ['no compression', ['-x']],
  ['the usual page size', ['-s', '16m']],
])('%s reads back', async (_, options) => {
  await expectImage((await convert('d.aff', options))('d.aff'), bytes);
});

test('case data, hashes and the sector size are told', async () => {
  const at = await convert('d.aff');
  await run('affsegment', ['-scase_num=Fall Müller', '-sconstructor=x', '-ssectorsize/4096', at('d.aff')]);
  await inspect(at('d.aff'), async (layer) => {
    const digest = (name) => createHash(name).update(bytes).digest('hex');
    expect(layer.evidence.hashes).toEqual({ md5: digest('md5'), sha1: digest('sha1') });
    expect(Object.fromEntries(layer.facts)).toMatchObject({
      'Case number': 'Fall Müller',
      'Bad sectors': '0',
      'Image ID': expect.stringMatching(/^[\da-f]{32}$/),
      constructor: 'x',
    });
    expect(layer).toMatchObject({ format: 'aff', variant: 'AFF', sectorSize: 4096, qemuIncompatible: true });
    const kinds = [];
    for await (const { kind, offset } of layer.disk.extents(2 * PAGE, 3 * PAGE)) kinds.push([kind, offset]);
    expect(kinds).toEqual([
      ['zero', 2 * PAGE],
      ['data', 4 * PAGE],
    ]);
  });
});

test('bad sectors are counted, and read as they are stored', async () => {
  const at = await convert('d.aff');
  const flag = await run('affsegment', ['-pbadflag', at('d.aff')], { encoding: 'buffer' });
  const page = Buffer.from(bytes.subarray(0, PAGE)).fill(flag.subarray(0, 512), 512, 1536);
  writeFileSync(at('page'), page);
  writeFileSync(at('count'), Buffer.of(0, 0, 0, 2, 0, 0, 0, 0));
  await run('affsegment', [`-spage0=<${at('page')}`, `-sbadsectors/2=<${at('count')}`, at('d.aff')]);
  await inspect(at('d.aff'), async ({ disk, evidence }) => {
    expect(evidence.unreadSectors).toBe(2);
    expect(String(await readRange(disk, 1024, 10))).toBe('BAD SECTOR');
    expectBytes(await readRange(disk), await byXmount(['--in', 'aff', at('d.aff')]));
  });
});

test('an AFD opens by its folder, or by a file in it over HTTP', async () => {
  const at = await convert('d.afd', ['-M', '80k']);
  expect(readdirSync(at('d.afd')).length).toBeGreaterThan(2);
  await expectImage(at('d.afd'), bytes);
  await expectImage(at('d.afd/'), bytes);
  await expectImage((await nginx(at())).url('d.afd/file_000.aff'), bytes);
});

test('a duplicate, foreign or missing file of an AFD is named', async () => {
  const [at, other] = [await convert('d.afd', ['-M', '80k']), await convert('d.afd', ['-M', '80k'])];
  copyFileSync(at('d.afd/file_001.aff'), at('d.afd/spare.aff'));
  await expect(openImage(at('d.afd'))).rejects.toThrow('stored twice, in file_001.aff and spare.aff');
  rmSync(at('d.afd/spare.aff'));
  copyFileSync(other('d.afd/file_001.aff'), at('d.afd/file_001.aff'));
  await expect(openImage(at('d.afd'))).rejects.toThrow('file_001.aff belongs to another image');
  rmSync(other('d.afd', readdirSync(other('d.afd')).at(-1)));
  await expect(openImage(other('d.afd'))).rejects.toThrow('last file is missing');
  rmSync(at('d.afd/file_001.aff'));
  await expect(openImage(at('d.afd'))).rejects.toThrow('file_001.aff is missing');
});

test('an AFM reads its raw files, and checks their size', async () => {
  const at = await convert('d.afm', ['-M', '128k']);
  await expectImage(at('d.afm'), bytes);
  await run('affsegment', ['-ssectorsize/512', at('d.afm')]);
  rmSync(at('d.003'));
  await expect(openImage(at('d.afm'))).rejects.toThrow('the raw files up to d.002 hold');
});

test('an encrypted image is refused by name', async () => {
  const at = await convert('d.aff');
  copyFileSync(at('d.aff'), at('partly.aff'));
  await run('affcrypto', ['-e', '-N', 'secret', at('d.aff')]);
  const partly = readFileSync(at('partly.aff'), 'latin1').replace('acquisition_date', 'encrypted/aes256');
  writeFileSync(at('partly.aff'), partly, 'latin1');
  for (const name of ['d.aff', 'partly.aff']) {
    await expect(openImage(at(name))).rejects.toThrow('this AFF image is encrypted');
  }
});

test.each([
  ['missing', [], (path) => run('affsegment', ['-dpage5', path]), 'page 5 is missing'],
  ['headless', [], (path) => spoil(path, -16), 'page 5 is missing'],
  ['damaged zlib', [], (path) => spoil(path, 900), 'zlib block is damaged'],
  ['damaged LZMA', ['-L'], (path) => spoil(path, 900), 'LZMA block is damaged'],
])('a %s page fails alone, or reads as zeros on request', async (_, options, harm, message) => {
  const path = (await convert('d.aff', options))('d.aff');
  await harm(path);
  await inspect(path, async ({ disk }) => {
    await expect(readRange(disk, 6 * PAGE - 1, 2)).rejects.toThrow(message);
    expectBytes(await readRange(disk, 0, 5 * PAGE), bytes.subarray(0, 5 * PAGE));
    expectBytes(await readRange(disk, 6 * PAGE), bytes.subarray(6 * PAGE));
  });
  const logged = [];
  const log = { ...silentLog, warn: (fields) => logged.push(fields) };
  await expectImage(path, without(5 * PAGE, 6 * PAGE), { onCorrupt: 'zero', log });
  expect(logged.filter(({ event }) => event === 'substitution')).toMatchObject([
    { offset: 5 * PAGE, length: PAGE },
  ]);
});

/** Changes a byte at a distance from the name of page 5. */
function spoil(path, distance) {
  const file = readFileSync(path);
  file[file.indexOf('page5') + distance] ^= 0x55;
  writeFileSync(path, file);
}

test.each([[[]], [['-L']]])('with no recorded size, the last page gives it (%s)', async (options) => {
  const path = (await convert('d.aff', options))('d.aff');
  await run('affsegment', ['-dimagesize', path]);
  await expectImage(path, bytes);
});

test('a last page that is padded to the page size reads back', async () => {
  const at = await convert('d.aff');
  writeFileSync(at('page'), deflateSync(Buffer.concat([bytes.subarray(7 * PAGE)], PAGE)));
  await run('affsegment', [`-spage7/1=<${at('page')}`, at('d.aff')]);
  await expectImage(at('d.aff'), bytes);
});

test('a file that was cut short does not pass for a smaller disk', async () => {
  const path = (await convert('d.aff'))('d.aff');
  truncateSync(path, readFileSync(path).indexOf('page5') + 100);
  await expect(openImage(path)).rejects.toThrow(/d.aff is damaged or cut short at byte \d+/);
  await expectImage(path, bytes.subarray(0, 5 * PAGE), { onCorrupt: 'zero' });
});

test('thousands of small segments are found in few reads, from both sides of a break', async () => {
  const [disk, next] = [noise(3000 * 512), random('small')];
  const others = ['page7_md5', 'page7/sha256', 'parity0', ''];
  const fields = ['page', 'pages1', 'page1x', 'seg1_', 'parity'];
  const file = Buffer.concat([
    AFF_SIGNATURE,
    affSegment('pagesize', undefined, 512),
    ...Array.from({ length: 3000 }, (_, page) => [
      affSegment(`${page % 2 ? 'page' : 'seg'}${page}`, disk.subarray(page * 512, (page + 1) * 512)),
      affSegment(others[next(4)], Buffer.alloc(next(page % 500 ? 40 : 20_000))),
    ]).flat(),
    ...fields.map((name) => affSegment(name)),
    affSegment('imagesize', Buffer.from(Uint32Array.of(disk.length, 0).buffer).swap32(), 2),
  ]);
  file[file.indexOf('page1501') - 16]++;
  const path = scratch()('d.aff');
  writeFileSync(path, file);
  const { result: facts, reads } = await counting(() => inspect(path, (layer) => layer.facts));
  expect(facts.map(([name]) => name).sort()).toEqual(['Damage', 'Damage', ...fields].sort());
  expect(reads).toBeLessThan(200);
  await expectImage(path, disk.fill(0, 1501 * 512, 1502 * 512), { onCorrupt: 'zero' });
});

test('damage to any header ends in data or a plain error', async () => {
  const path = (await convert('d.aff', ['-L', '-s', '4k'], bytes.subarray(4 * PAGE - 5000, 4 * PAGE + 9000)))(
    'd.aff',
  );
  const sound = readFileSync(path);
  const heads = [...sound.toString('latin1').matchAll(/AFF\0/g)].map(({ index }) => index);
  const next = random(3);
  for (let turn = 0; turn < 150; turn++) {
    const file = Buffer.from(sound);
    file[heads[next(heads.length)] + next(36)] = next(256);
    writeFileSync(path, file);
    await inspect(path, ({ disk }) => readRange(disk, 0, Math.min(disk.size, PAGE))).catch((error) => {
      expect(error).toBeInstanceOf(VdmountError);
      expect(error.cause).toBeUndefined();
    });
  }
});
