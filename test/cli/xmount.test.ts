import { closeSync, openSync, readFileSync, readSync, writeFileSync, writeSync } from 'node:fs';
import { expect, test } from 'vitest';
import { MiB } from '../../src/base/units.js';
import { diskLike, expectBytes, noise } from '../support/data.js';
import { mount } from '../support/mount.js';
import { run, vdmount } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { filesIn, withXmount } from '../support/xmount.js';

const SIZE = 3 * MiB;

async function inputs() {
  const at = scratch();
  const tool = (line) => run(line.split(' ')[0], line.split(' ').slice(1), { cwd: at() });
  writeFileSync(at('a.v1.raw'), noise(SIZE));
  writeFileSync(at('b.raw'), diskLike(SIZE));
  return { at, tool };
}

const EWF = 'ewfacquire -uq -S 1MiB -t e a.v1.raw';

test.each([
  ['-s -o no_allow_other --in dd a.v1.raw b.raw --out dmg --offset 0x200 --sizelimit 04000000'],
  ['--in raw --out dd b.raw a.v1.raw'],
  ['--in ewf e.E02 e.E01 e.E03 e.E04 --out vmdks', EWF],
  ['--inopts aewfmaxmem=20,aewfthreads=2 --in aewf e.E01 e.E02 e.E03 e.E04 --in raw b.raw --out vhd', EWF],
  ['--morphopts raid_chunksize=4096 --in raw a.v1.raw --in raw b.raw --morph raid0 --out vdi'],
  ['--in aff set.afd --owcache changes', 'affconvert -q -s 1m -M 1m -o set.afd b.raw'],
  ['--in raw b.raw --morph unallocated --morphopts unallocated_fs=fat', 'mkfs.fat -F 16 -s 1 b.raw', 'ours'],
])('%s', async (line, preparation, alone) => {
  const { at, tool } = await inputs();
  if (preparation) await tool(preparation);
  const args = line.split(' ');
  const theirs = alone
    ? { 'b.dd': await run('blkls', ['-A', at('b.raw')], { encoding: 'buffer' }), 'b.info': '' }
    : await withXmount(args, filesIn, { cwd: at() });
  await mount(args, at('mnt'), { cwd: at() });
  const ours = filesIn(at('mnt'));
  expect(Object.keys(ours).sort()).toEqual(Object.keys(theirs).sort());
  for (const name of Object.keys(ours).filter((other) => !/\.(info|vmdk)$/.test(other))) {
    const guest = (file) =>
      name.endsWith('.vdi')
        ? file.subarray(file.readUInt32LE(344))
        : name.endsWith('.vhd')
          ? file.subarray(0, -512)
          : file;
    expectBytes(guest(ours[name]), guest(theirs[name]), name);
  }
});

test.each([
  ['qcow', 'qcow2'],
  ['vdi', 'vdi'],
])('--in %s reads a %s', async (type, format) => {
  const { at, tool } = await inputs();
  await tool(`qemu-img convert -O ${format} b.raw b.img`);
  const { path } = await mount(['--in', type, at('b.img')], at('mnt'));
  expectBytes(readFileSync(path('b.dd')), diskLike(SIZE));
});

test('rawwritable writes through to the files, at the offset', async () => {
  const { at } = await inputs();
  const args = `--in raw a.v1.raw b.raw --cache writethrough --inopts rawwritable=true --morph trim`.split(
    ' ',
  );
  const mounted = await mount([...args, '--morphopts', `offset=${SIZE - 2},size=4`], at('mnt'), {
    cwd: at(),
  });
  writeFileSync(mounted.path('a.v1.dd'), 'wxyz', { flag: 'r+' });
  await mounted.unmount();
  expectBytes(readFileSync(at('a.v1.raw')), noise(SIZE).fill('wx', SIZE - 2));
  expectBytes(readFileSync(at('b.raw')), diskLike(SIZE).fill('yz', 0, 2));
});

test('a cache on combined inputs serves the same line again, and mounts alone', async () => {
  const { at } = await inputs();
  const args = '--in raw a.v1.raw --in raw b.raw --offset 1 --cache changes'.split(' ');
  const expected = Buffer.concat([noise(SIZE).subarray(1), diskLike(SIZE).subarray(1)]).fill('new', 0, 3);
  const first = await mount(args, at('mnt'), { cwd: at() });
  writeFileSync(first.path('a.v1.dd'), 'new', { flag: 'r+' });
  await first.unmount();
  const again = await mount([...args, '--morph', 'combine'], at('mnt'), { cwd: at() });
  expectBytes(readFileSync(again.path('a.v1.dd')), expected);
  await again.unmount();
  expectBytes(readFileSync((await mount([at('changes')], at('mnt'))).path('changes.dd')), expected);
});

test.each([
  ['--inopts speed=1', 2, '--inopts has no key speed'],
  ['--inopts rawwritable', 2, 'takes key=value'],
  ['--cache writethrough --inopts rawwritable=false', 2, 'contradicts rawwritable=false'],
  ['--cache one --rocache two', 2, 'choose one of --cache and --rocache'],
  ['--offset 1k', 2, '--offset takes a number'],
  ['--in floppy b.raw', 2, 'unknown format floppy'],
  ['--owcache a.v1.raw', 1, 'left alone'],
  ['--owcache b.raw', 2, 'part of the input'],
])('%s is refused', async (line, code, message) => {
  const { at } = await inputs();
  const result = await vdmount(['--in', 'raw', 'b.raw', ...line.split(' '), scratch()()], { cwd: at() });
  expect(result).toMatchObject({ code, stderr: expect.stringContaining(message) });
  expectBytes(readFileSync(at('a.v1.raw')), noise(SIZE));
  expectBytes(readFileSync(at('b.raw')), diskLike(SIZE));
});

test('the help has every option of xmount, and --info every input type', async () => {
  const theirs = await run('xmount', ['-h']);
  const help = (await vdmount(['mount', '-h'])).stdout;
  for (const [, option] of theirs.matchAll(/^ {4}(--?\w+)/gm))
    expect(help).toMatch(new RegExp(` ${option}\\b`));
  const { code, stdout } = await vdmount(['--info']);
  expect(code).toBe(0);
  const types = JSON.parse(`[${/<itype> can be (.*)\./.exec(theirs)[1]}]`);
  expect(stdout.split(/[\s,]+/)).toEqual(expect.arrayContaining(types));
});

test('Sleuth Kit reads the partitions of evidence, and writes show in both files', async () => {
  const { at, tool } = await inputs();
  await run('sfdisk', [at('b.raw')], {
    input: 'label: dos\nstart=63, size=100\nstart=1024, type=5\nstart=3072, size=2048',
  });
  await tool('mkfs.fat --offset 3072 b.raw 1024');
  writeFileSync(at('letter.txt'), 'Dear examiner');
  await tool(`mcopy -i b.raw@@${3072 * 512} letter.txt ::`);
  await tool('affconvert -q b.raw');
  const { path } = await mount(['--partitions', '--overlay', at('changes'), at('b.aff')], at('mnt'));
  expect(await run('mmls', [path('b.dd')])).toBe(await run('mmls', [at('b.raw')]));
  expect(await run('fls', [path('b.p5')])).toContain('letter.txt');

  const files = [
    { fd: openSync(path('b.dd'), 'r+'), offset: 63 * 512 + 5 },
    { fd: openSync(path('b.p1'), 'r+'), offset: 5 },
  ];
  const seen = ({ fd, offset }, bytes = Buffer.alloc(4)) =>
    readSync(fd, bytes, 0, 4, offset) && String(bytes);
  try {
    for (let turn = 1000; turn < 1010; turn++) {
      files.forEach((file) => seen(file));
      writeSync(files[turn % 2].fd, String(turn), files[turn % 2].offset);
      expect(files.map((file) => seen(file))).toEqual([String(turn), String(turn)]);
    }
  } finally {
    for (const { fd } of files) closeSync(fd);
  }
});

test('a cache on a byte swap mounts alone, and vdilog is taken', async () => {
  const { at, tool } = await inputs();
  await tool('qemu-img convert -O vdi b.raw b.vdi');
  await tool('dd if=b.raw of=swapped conv=swab');
  const line = '--in vdi b.vdi --inopts vdilog=logs --morph byteswap --cache changes';
  for (const args of [line.split(' '), ['--name', 'b.dd', 'changes']]) {
    const disk = await mount(args, at('mnt'), { cwd: at() });
    await tool('cmp mnt/b.dd swapped');
    await disk.unmount();
  }
});
