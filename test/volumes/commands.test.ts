// --volumes, --volume, --with and the keys, as a user meets them.
import { existsSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { expect, test } from 'vitest';
import { openImage } from '../../src/index.js';
import { vdmount, vdmountOk } from '../commands/in-process.js';
import { diskLike, expectBytes, expectImage, noise, sha256 } from '../support/data.js';
import { acquire } from '../support/ewf.js';
import { mount } from '../support/mount.js';
import { attempt, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { luks1, luks2, partitioned, QUICK } from './luks-images.js';

const MiB = 2 ** 20;
const [OPEN, INNER, OTHER] = [1, 2, 3].map((seed) => noise(MiB, seed));

/** one.E01: a plain partition, and LUKS2 `outer` around a table around LUKS1. two.img: LUKS2 `spare`. */
async function makeCase() {
  const at = scratch();
  for (const key of ['a', 'b', 'c', 'wrong']) writeFileSync(at(key), `key ${key}`);
  const table = await partitioned(at('t'), await luks1(at('l'), INNER, at('b')));
  const outer = await luks2(at('l'), table, at('a'), [...QUICK, '--label', 'outer', '--sector-size', '512']);
  const [one] = await acquire(at, 'one', await partitioned(at('t'), OPEN, outer), '-S', '30MiB');
  await partitioned(at('two.img'), await luks2(at('l'), OTHER, at('c'), [...QUICK, '--label', 'spare']));
  const keys = (...names) => names.flatMap((name) => ['--key-file', at(name)]);
  return { at, one, two: at('two.img'), keys };
}

test.each(['native-shim', 'fuse-native'])(
  'a mount shows every volume that its keys open, through %s',
  async (transport) => {
    const { at, one, two, keys } = await makeCase();
    const flags = ['--volumes', '--transport', transport, '--out', 'vdi', '--audit', at('audit')];
    const { path } = await mount([...flags, ...keys('b', 'a'), one, '--with', two], at('mnt'));
    const names = readdirSync(path('volumes'));
    const sums = names.map((name) => sha256(readFileSync(path(`volumes/${name}`))));
    expect(names).toHaveLength(6);
    expect(sums[names.indexOf('one.p1')]).toBe(sha256(OPEN));
    expect(sums).toContain(sha256(INNER));
    expect(readFileSync(path('one.info'), 'utf8')).toMatch(/└─ luks-\S+ .*locked: .*--key-file/);
    const audit = readFileSync(at('audit'), 'utf8');
    const { volumes } = audit
      .split('\n')
      .map((line) => line && JSON.parse(line))
      .find(({ event }) => event === 'mount');
    expect(volumes.filter(({ state }) => state === 'locked')).toMatchObject([{ members: ['two.p1'] }]);
    expect(audit).not.toMatch(/key [ab]/);
  },
);

test('reading commands and the API take one volume, and refuse what is unclear', async () => {
  const { at, one, two, keys } = await makeCase();
  const spare = ['--volume', 'spare', '--with', two, ...keys('c')];
  expect(await vdmountOk('verify', ...spare, one)).toContain(sha256(OTHER));
  await vdmountOk('convert', ...spare, one, at('out'));
  expectBytes(readFileSync(at('out')), OTHER);
  expect(statSync(at('out')).mode & 0o077).toBe(0);
  await vdmountOk('compare', ...spare, one, at('out'));
  expect(JSON.parse(await vdmountOk('map', '--output=json', ...spare, one))[0].length).toBe(MiB);
  expect(JSON.parse(await vdmountOk('info', '--output=json', ...spare, one))['virtual-size']).toBe(MiB);
  await expectImage(one, OTHER, { volume: 'spare', with: [two], keyFile: [at('c')] });

  for (const [flags, said] of [
    [['--volume', 'p1', '--with', two], /several volumes.*\n.*one\.p1.*\n.*two\.p1/],
    [['--volume', 'home'], /no volume home, only these:\n.*one\.p1[^]*locked/],
    [['--volume', 'outer', ...keys('wrong')], /wrong opened nothing, and the volume luks-\S+ is locked/],
    [['--volume', 'outer', ...keys('a', 'wrong')], /wrong opened nothing/],
    [keys('a'), /opened nothing.*--volume/],
    [['--with', two], /--with needs/],
  ] as const) {
    for (const command of [
      ['verify', one],
      ['convert', one, at('refused')],
    ]) {
      const { code, stderr } = await vdmount([...command, ...flags]);
      expect([code > 0, stderr, existsSync(at('refused'))]).toEqual([
        true,
        expect.stringMatching(said),
        false,
      ]);
    }
  }
  const { stderr } = await vdmount([
    '--volume',
    'outer',
    ...keys('a'),
    '--overlay',
    at('o'),
    one,
    (mkdirSync(at('m')), at('m')),
  ]);
  expect([stderr, existsSync(at('o'))]).toEqual([expect.stringMatching(/in the clear/), false]);
});

test('a terminal is asked only while the volume is lacking, and what was typed is tried again', async () => {
  const { at, one, two } = await makeCase();
  const [answers, asked] = [['typo', 'key a', 'key b'], []];
  const askKey = async (name) => (asked.push(name), answers.shift());
  await expectImage(one, OPEN, { volume: 'one.p1', with: [two], askKey });
  expect(asked).toEqual([]);
  const { volumes } = JSON.parse(await vdmountOk('info', '--output=json', '--key-file', at('a'), one));
  await expectImage(one, INNER, { volume: volumes.at(-1).name, askKey });
  expect(asked).toEqual(['one.p2', 'one.p2', volumes.at(-2).name]);
});

test('without its key, a LUKS file is verified as it was acquired', async () => {
  const at = scratch();
  writeFileSync(at('key'), 'secret');
  writeFileSync(at('again'), 'secret\n');
  for (const [make, name] of [
    [luks1, 'sda1.dd'],
    [luks2, 'sda2.img'],
  ] as const) {
    const stored = await make(at(name), INNER, at('key'));
    expect(await vdmountOk('verify', at(name))).toContain(sha256(stored));
    expect(await vdmountOk('info', at(name))).toMatch(/locked: /);
    expect(await vdmountOk('verify', '--key-file', at('key'), at(name))).toContain(sha256(INNER));
    await expectImage(at(name), INNER, { keyFile: [at('key'), at('again')] });
  }
});

test('an overlay takes the writes to a volume, and finds it again', async () => {
  const at = scratch();
  const content = diskLike(MiB);
  const before = await partitioned(at('one.img'), OPEN);
  await partitioned(at('two.img'), content, OTHER);
  const flags = (volume) => [
    '--volume',
    volume,
    '--overlay',
    at('o.qcow2'),
    at('one.img'),
    '--with',
    at('two.img'),
  ];
  const { path, unmount } = await mount(flags('two.p1'), at('mnt'));
  const file = await open(path('two.p1.dd'), 'r+');
  await file.write('changed', 5000).finally(() => file.close());
  await unmount();
  content.write('changed', 5000);
  await expectImage(at('o.qcow2'), content);
  await expectImage(at('one.img'), content, {
    volume: 'two.p1',
    with: [at('two.img')],
    overlay: at('o.qcow2'),
  });
  expect((await vdmount([...flags('p2'), at('mnt')])).stderr).toMatch(/made with --volume two\.p1/);
  expect((await vdmount(['commit', at('o.qcow2')])).code).toBe(1);
  expect((await attempt('qemu-img', ['convert', at('o.qcow2'), at('out')])).code).toBe(1);
  expectBytes(readFileSync(at('one.img')), before);
  const stored = readFileSync(at('o.qcow2'));
  expect(stored.readUInt16BE(stored.indexOf('vdms') + 8)).toBe(2);
});

test('--with takes every disk of an archive, and an overlay finds them again', async () => {
  const at = scratch();
  const contents = { 'a.img': OPEN, 'b.img': OTHER, 'c.img': INNER };
  for (const [name, content] of Object.entries(contents)) await partitioned(at(name), content);
  await run('tar', ['cf', 'rest.tar', 'b.img', 'c.img'], { cwd: at() });
  const flags = ['--volume', 'c.p1', at('a.img'), '--with', at('rest.tar')];
  expect(await vdmount(['convert', ...flags, at('out')])).toMatchObject({ code: 0, stderr: '' });
  expectBytes(readFileSync(at('out')), INNER);
  await expectImage(at('rest.tar'), INNER, { volume: 'c.p1', with: [at('rest.tar')] });
  const { unmount } = await mount(['--overlay', at('o.qcow2'), ...flags], at('mnt'));
  await unmount();
  await expectImage(at('o.qcow2'), INNER);
});

test("a volume may be named as in fstab, and p1 is the disk's own", async () => {
  const at = scratch();
  await partitioned(at('nested.img'), OPEN, await partitioned(at('t'), OTHER));
  await expectImage(at('nested.img'), OPEN, { volume: 'p1' });
  writeFileSync(at('key'), 'secret');
  const uuid = 'abcdef01-2345-4678-89ab-cdef01234567';
  await luks2(at('l.img'), INNER, at('key'), [...QUICK, '--uuid', uuid]);
  for (const volume of [`/dev/mapper/luks-${uuid}`, `UUID=${uuid}`, uuid.toUpperCase()])
    await expectImage(at('l.img'), INNER, { volume, keyFile: [at('key')] });
});

test('a volume that is longer than its partition fails in its gap', async () => {
  const at = scratch();
  await run('/usr/sbin/mke2fs', ['-q', at('fs'), '4G']);
  const start = Buffer.alloc(MiB);
  const file = await open(at('fs'));
  await file.read(start).finally(() => file.close());
  await partitioned(at('disk'), start, OTHER);
  const image = await openImage(at('disk'), { volume: 'p1' });
  try {
    expect([image.size, await image.incomplete()]).toEqual([
      4096 * MiB,
      [expect.stringMatching(/longer than the partition/)],
    ]);
    await image.read(Buffer.alloc(512), MiB - 512);
    await expect(image.read(Buffer.alloc(512), MiB)).rejects.toMatchObject({ code: 'EIO' });
  } finally {
    await image.close();
  }
  expect((await vdmount(['convert', '--volume', 'p1', at('disk'), at('out')])).stderr).toMatch(/--salvage/);
  await vdmountOk(
    'dd',
    '--salvage',
    '--volume',
    'p1',
    `if=${at('disk')}`,
    `of=${at('out')}`,
    'bs=1M',
    'count=64',
  );
  expectBytes(readFileSync(at('out')), Buffer.concat([start], 64 * MiB));
});
