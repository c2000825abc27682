// Files that must find each other by names which were written on Windows.
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { jsonOf } from '../../src/base/text.js';
import { openImage } from '../../src/index.js';
import { expectImage, noise } from '../support/data.js';
import { attempt, CLI, run, vdmount, vdmountOk } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const DISK = noise(64 * 1024);

/** By the C library's iconv, which is not the library that vdmount uses. */
const inPage = (text, page) =>
  run('iconv', ['-f', 'utf-8', '-t', page], { input: Buffer.from(text), encoding: 'buffer' });

const descriptor = (label, extent) =>
  `# Disk DescriptorFile\nversion=1\nencoding="${label}"\nCID=11111111\nparentCID=ffffffff\n` +
  `createType="monolithicFlat"\nRW ${DISK.length / 512} FLAT "${extent}" 0\n`;

/** Info-ZIP and tar store a name's bytes as they are. */
async function packed(kind, page, files) {
  const at = scratch();
  fs.mkdirSync(at('in'));
  for (const [name, bytes] of Object.entries(files)) {
    const path = Buffer.concat([Buffer.from(`${at('in')}/`), await inPage(name, page)]);
    fs.mkdirSync(path.subarray(0, path.lastIndexOf('/')), { recursive: true });
    fs.writeFileSync(path, bytes);
  }
  const args = kind === 'zip' ? ['-qr', at('vm.zip'), '.'] : ['cf', at('vm.tar'), '.'];
  await run(kind, args, { cwd: at('in'), env: { LC_ALL: 'C' } });
  return at(`vm.${kind}`);
}

async function machine(kind, stem, names, text, label, folder = '') {
  const flat = `${stem}-flat.vmdk`;
  return packed(kind, names, {
    [`${folder}${stem}.vmdk`]: await inPage(descriptor(label, flat), text),
    [folder + flat]: DISK,
  });
}

test.each([
  ['zip', '测试机', 'gbk', 'gbk', 'GBK'],
  ['zip', '経理サーバー', 'cp932', 'utf-8', 'UTF-8'],
  ['zip', 'Сервер', 'cp866', 'cp1251', 'windows-1251'],
  ['zip', 'Büro', 'cp850', 'cp1252', 'windows-1252'],
  // These have letters that end in the byte of a backslash, or a backslash after a letter.
  ['zip', 'ソフト', 'cp932', 'cp932', 'Shift_JIS'],
  ['zip', '表', 'cp932', 'cp932', 'Shift_JIS'],
  ['zip', '仮想マシン構成', 'cp932', 'utf-8', 'UTF-8', '予定表/'],
  ['zip', 'ソフト', 'cp932', 'cp932', 'Shift_JIS', 'パソコン\\'],
  ['zip', '許功蓋磁碟', 'big5', 'big5', 'Big5'],
  ['zip', 'Диск', 'cp866', 'cp1251', 'windows-1251', 'Папка\\'],
  ['tar', 'Сервер', 'cp1251', 'cp1251', 'windows-1251'],
])('a %s of the machine %s needs no flag', async (...row) => {
  await expectImage(await machine(...row), DISK);
});

test('where a name is too short for the detector, the error leads to --encoding', async () => {
  const zip = await machine('zip', '表', 'cp932', 'utf-8', 'UTF-8');
  await expect(openImage(zip)).rejects.toThrow(/--encoding, such as cp932/);
  await expectImage(zip, DISK, { encoding: 'cp932' });
  await expect(openImage(zip, { encoding: 'klingon' })).rejects.toThrow('encoding');
});

test('--disk takes a path that was cut within a letter, as overlays have stored it', async () => {
  const zip = await packed('zip', 'cp932', { 'a.img': noise(4096, 2), 'ソフト.img': DISK });
  for (const disk of ['ソフト.img', 'â/âtâg.img']) await expectImage(zip, DISK, { disk });
});

test('--disk takes a name as its owner typed it', async () => {
  const zip = await packed('zip', 'cp866', { 'Первый.img': noise(4096, 2), 'Второй.img': DISK });
  await expectImage(zip, DISK, { disk: 'Второй.img' });
});

test.each([
  ['똠 서버', 'cp949', 'windows-949-2000'],
  ['Büro', 'utf-8', 'windows-1252'],
  ['测试', 'utf-8', 'GBK'],
])('a descriptor finds %s, saved as %s and labelled %s', async (stem, page, label) => {
  const at = scratch();
  fs.writeFileSync(at(`${stem}.bin`), DISK);
  fs.writeFileSync(at('d.vmdk'), await inPage(descriptor(label, `${stem}.bin`), page));
  await expectImage(at('d.vmdk'), DISK);
});

test('letter case counts in no part of a Windows path, unless two files differ only in it', async () => {
  const at = scratch();
  fs.mkdirSync(at('Data/Größe'), { recursive: true });
  fs.writeFileSync(at('Data/Größe/f.bin'), DISK);
  fs.writeFileSync(at('d.vmdk'), descriptor('UTF-8', 'DATA\\GRÖßE\\F.BIN'));
  await expectImage(at('d.vmdk'), DISK);
  fs.cpSync(at('Data'), at('data'), { recursive: true });
  await expect(openImage(at('d.vmdk'))).rejects.toThrow('is missing');
});

test('a FAT label is in a code page of DOS', async () => {
  const at = scratch();
  await run('mformat', ['-C', '-f', 1440, '-i', at('f.img')]);
  await run('mlabel', ['-i', at('f.img'), '::ÕBÜNG'], { env: { LC_ALL: 'C.UTF-8' } });
  expect(await vdmountOk('info', at('f.img'))).toContain('label "ÕBÜNG"');
});

test('a path that is not UTF-8 is refused as such, and nothing is written', async () => {
  const at = scratch();
  fs.writeFileSync(at('one.raw'), DISK);
  const vdm = `${process.execPath} ${CLI}`;
  for (const script of [
    `${vdm} convert one.raw $'p\\xe9re.raw'`,
    `mkdir $'donn\\xe9es' && cp one.raw donn*es && (cd donn*es && ${vdm} info one.raw); code=$?; rm -r donn*es; exit $code`,
  ]) {
    const { code, stderr } = await attempt('bash', ['-c', script], { cwd: at('.') });
    expect([code > 0, stderr]).toEqual([true, expect.stringContaining('not UTF-8')]);
  }
  expect(fs.readdirSync(at('.'))).toEqual(['one.raw']);
  expect((await vdmount(['convert', at('one.raw'), at('\ufffd.raw')])).code).toBe(0);
});

test('JSON holds no control or direction character, and loses none', async () => {
  const name = 'a\x7f\x9b2J\x85\u2028\u202e\u200f\u061c.img';
  const shown = await vdmountOk('info', '--json', await packed('zip', 'utf-8', { [name]: DISK }));
  expect(shown).not.toMatch(/[\x7f-\x9f\u2028\u202e\u200f\u061c]/);
  expect(JSON.parse(jsonOf({ [name]: name }, 2))).toEqual({ [name]: name });
});
