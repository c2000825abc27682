import * as fs from 'node:fs';
import { expect, test } from 'vitest';
import { openDisks } from '../../src/exports/index.js';
import { pathsOf } from '../../src/exports/tree.js';
import { withSession } from '../../src/open/session.js';
import { packed } from '../archives/packing.js';
import { vdmount as command, vdmountOk as commandOk } from '../commands/in-process.js';
import { expectBytes, noise, readRange } from '../support/data.js';
import { faultyHttp } from '../support/faulty-http.js';
import { mount } from '../support/mount.js';
import { qemuImg, run } from '../support/run.js';

const FLOPPY = 360 * 1024;
const floppy = (seed) => noise(FLOPPY, seed);
const DISC = 'mkdir -p cd; genisoimage -quiet -V DISC -o';

/** Opens a set as a mount does. `use` gets its disks by their paths. */
function shown(image, options = {}, use = async () => {}) {
  const warnings = [];
  const log = { debug() {}, info() {}, error() {}, warn: (_, message) => warnings.push(message) };
  return withSession({ ...options, log }, async (session) => {
    const disks = await openDisks(session, { image, options: { ...options, allDisks: true } });
    const files = pathsOf((await disks.named()).entries);
    await disks.confirm();
    await use(Object.fromEntries(disks.media.map(({ file, top }) => [file, top.disk])));
    const uuids = disks.media.map(({ uuid }) => uuid);
    return { files: files.sort(), leftOut: disks.leftOut.map(({ member }) => member), warnings, uuids };
  });
}

test('a folder, a bag and every kind of archive show the same disks', async () => {
  const raws = { 'disk1.img': floppy(1), 'Game #2.st': floppy(2), 'wb.adf': floppy(3), nameless: floppy(4) };
  const at = await packed(
    {
      ...Object.fromEntries(Object.entries(raws).map(([name, bytes]) => [`bag/data/${name}`, bytes])),
      ...{ 'bag/data/packed.img': floppy(5), 'bag/data/inner.dsk': floppy(6), whole: floppy(7) },
      ...{ 'bag/data/README.txt': 'Hello', 'bag/data/notes.wp': noise(3000), 'bag/bagit.txt': 'BagIt' },
      ...{ 'bag/data/disk9.img': '<html>Not found</html>\n', 'bag/data/tracks.msa': '\x0e\x0f\0\x09' },
    },
    `${DISC} bag/data/setup.iso cd; cd bag/data; cp setup.iso track.bin; gzip packed.img
     printf 'FILE "track.bin" BINARY\\nTRACK 01 MODE1/2048\\nINDEX 01 00:00:00\\n' >sheet.cue
     zip -qm nested.zip inner.dsk; zip -q manual.zip notes.wp; split -d -a3 -b 100K ../../whole split.img.
     qemu-img create -f qcow2 base.qcow2 8M; qemu-img create -f qcow2 -F qcow2 -b base.qcow2 hard.qcow2
     qemu-img create -f vmdk -o subformat=twoGbMaxExtentSparse extents.vmdk 8M
     qemu-img create -f qcow2 -u -F raw -b gone.raw orphan.qcow2 1M
     cd ../..; zip -qr bag.zip bag; tar czf bag.tgz bag; 7zz a -mx1 bag.7z bag`,
  );
  const server = await faultyHttp((path) =>
    path === '/bag.zip' ? fs.readFileSync(at('bag.zip')) : undefined,
  );
  const contents = { ...raws, 'packed.img': floppy(5), 'inner.dsk': floppy(6), 'split.img': floppy(7) };
  const others = ['setup.iso', 'sheet.iso', 'hard.img', 'extents.img', 'bag.info'];
  for (const [index, image] of [
    ...['bag', 'bag.zip', 'bag.tgz', 'bag.7z'].map((name) => at(name)),
    server.url('bag.zip'),
  ].entries()) {
    const overlay = at(`saves${index}`);
    const { files, leftOut, warnings } = await shown(image, { overlay }, async (disks) => {
      for (const [name, bytes] of Object.entries(contents))
        expectBytes(await readRange(disks[name]), bytes, name);
      await disks['inner.dsk'].write(Buffer.from('saved'), 0);
      expect(disks['sheet.iso'].write).toBeUndefined();
    });
    expect(files).toEqual([...Object.keys(contents), ...others].sort());
    expect(leftOut.map((path) => path.split('/').at(-1))).toEqual([
      'disk9.img',
      'orphan.qcow2',
      'tracks.msa',
    ]);
    expect(warnings.filter((message) => message.includes('is left out'))).toHaveLength(3);

    const overlays = fs.readdirSync(overlay, { recursive: true }).filter((path) => path.endsWith('.qcow2'));
    expect(overlays).toHaveLength(Object.keys(contents).length + 2);
    if (index === 1) for (const path of overlays) await commandOk('map', `${overlay}/${path}`);
    await commandOk(
      'convert',
      `${overlay}/${overlays.find((path) => /inner/.test(path))}`,
      at(`${index}.raw`),
    );
    expectBytes(fs.readFileSync(at(`${index}.raw`)), floppy(6).fill('saved', 0, 5));
  }
});

test('names that would clash keep their folders, or else their endings', async () => {
  const paths = [
    'one/a.img',
    'one/b.img',
    'two/a.img',
    'three/c.img',
    'three/d.img',
    'three/2',
    'set.info/a.img',
  ];
  const at = await packed(
    Object.fromEntries(paths.map((path, index) => [`set/top/${path}`, floppy(index + 1)])),
    'cd set/top/three; gzip -k c.img; qemu-img convert -O qcow2 d.img d.qcow2; cd ../..; zip -qr ../all.zip top',
  );
  const { files } = await shown(at('all.zip'), { overlay: at('saves') });
  const flat = ['2', 'all.info', 'c.img', 'c.img.gz.img', 'd.img', 'd.qcow2.img'];
  expect(files).toEqual([...flat, 'one/a.img', 'one/b.img', 'set.info/a.img', 'two/a.img']);
  const { files: ofFolder } = await shown(at('set'));
  expect(ofFolder).toContain('set.info-2/a.img');
});

test('what is only named as a part is a disk, and each data track of a CD is one', async () => {
  const track = (number, file) => `FILE "${file}" BINARY\nTRACK 0${number} MODE1/2048\nINDEX 01 00:00:00\n`;
  const at = await packed(
    { 'set/two.cue': track(1, 'a.bin') + track(2, 'b.bin') },
    `${DISC} set/a.bin cd; cp set/a.bin set/b.bin; cd set
     for name in boot.bin disk.001 disk.002; do mkfs.fat -C $name 360; done; zip -q ../set.zip *`,
  );
  for (const name of ['set', 'set.zip']) {
    const { files, warnings } = await shown(at(name));
    expect(files).toEqual(['boot.bin', 'disk.001', 'disk.002', 'set.info', 'two-1.iso', 'two-2.iso']);
    expect(warnings).toEqual([]);
  }
});

test('a view is for hard disks, and copies of one image get UUIDs of their own', async () => {
  const at = await packed(
    { 'set/a.img': floppy(1), 'set/b.dd': floppy(2) },
    `${DISC} set/c.iso cd; truncate -s 8M base.raw; qemu-img create -f qcow2 set/b.qcow2 8M`,
  );
  await withSession({}, async (session) => {
    await (await openDisks(session, { image: at('set/b.qcow2'), options: { writable: true } })).confirm();
  });
  fs.copyFileSync(at('set/b.qcow2'), at('set/copy.qcow2'));
  const { files, uuids } = await shown(at('set'), { out: 'vmdk' });
  expect(files).toEqual([
    'a.img',
    'b.dd',
    'b.qcow2.dd',
    'b.qcow2.vmdk',
    'c.iso',
    'copy.dd',
    'copy.vmdk',
    'set.info',
  ]);
  expect(new Set(uuids).size).toBe(5);
});

test("a folder's links are under the policy, and its overlays are no disks of it", async () => {
  const at = await packed(
    {
      'set/a.img': floppy(1),
      'set/.hidden/b.img': floppy(2),
      'public.img': floppy(3),
      'private.img': floppy(4),
    },
    'chmod 600 private.img; ln -s ../public.img ../private.img set; ln -s .. set/up; ln -s gone set/dangling.img; mkfifo set/pipe.img',
  );
  for (let round = 0; round < 2; round++) {
    const { files, leftOut } = await shown(at('set'), { overlay: at('set/saves') });
    expect(files).toEqual(['a.img', 'public.img', 'set.info']);
    expect(leftOut).toEqual(['dangling.img', 'private.img']);
  }
  expect((await shown(at('set'), { allowRef: [at()] })).files).toContain('private.img');
});

test('each overlay is bound to its own base, and a start that fails leaves nothing', async () => {
  const at = await packed(
    { 'set/a.img': floppy(1), 'set/b.img': floppy(2), 'empty/a.txt': 'no', file: 'x' },
    'mkdir mnt',
  );
  await shown(at('set'), { overlay: at('saves') }, (disks) => disks['b.img'].write(Buffer.from('saved'), 0));
  fs.writeFileSync(at('set/b.img'), floppy(3));
  fs.mkdirSync(at('set/new'));
  fs.writeFileSync(at('set/new/c.img'), floppy(4));
  await expect(shown(at('set'), { overlay: at('saves') })).rejects.toThrow(/b\.img has other content/);
  expect(fs.readdirSync(at('saves'))).toEqual(['a.img.qcow2', 'b.img.qcow2']);

  await expect(shown(at('set'), { overlay: at('file') })).rejects.toThrow('--overlay names a folder');
  await expect(shown(at('set'), { overlay: at('set') })).rejects.toThrow('a folder of their own');
  await expect(shown(at('set'), { name: 'x' })).rejects.toThrow('--name is for one disk');
  await expect(shown(at('set'), { writable: true })).rejects.toThrow('go to --overlay FOLDER');
  await expect(shown(at('empty'))).rejects.toThrow('it holds no disk');
  await run('zip', ['-qr', at('set.zip'), '.'], { cwd: at('set') });
  expect((await command(['convert', at('set.zip'), at('x.raw')])).stderr).toMatch(/say which.*--all-disks/);
});

test('a hundred floppies share descriptors, and their archive is opened once', async () => {
  const at = await packed(
    {},
    'mkdir set; for n in $(seq 120); do printf $n >set/$n.st; done; truncate -s 160K set/*; zip -qr set.zip set',
  );
  const open = () => fs.readdirSync('/proc/self/fd').length;
  const server = await faultyHttp(fs.readFileSync(at('set.zip')));
  for (const image of [at('set'), server.url('set.zip')]) {
    const before = open();
    await shown(image, {}, async (disks) => {
      expect(Object.keys(disks)).toHaveLength(120);
      for (const n of [1, 60, 120]) expect(String(await readRange(disks[`${n}.st`], 0, 3))).toContain(n);
      expect(open() - before).toBeLessThan(70);
    });
  }
  const before = open();
  await shown(server.url('set.zip'), { ephemeral: true }, async (disks) => {
    const written = [1, 100, 101, 120].map((n) => [disks[`${n}.st`], noise(100_000, n)]);
    await Promise.all(written.map(([disk, bytes]) => disk.write(bytes, 999)));
    for (const [disk, bytes] of written) expectBytes(await readRange(disk, 999, bytes.length), bytes);
    expect(open() - before).toBeLessThan(80);
  });
  expect(server.requests.length).toBeLessThan(15);
});

test('in a mount, QEMU swaps media, and jobs, status and the audit trail name each disk', async () => {
  const at = await packed(
    {},
    `mkdir set; mkfs.fat -C set/disk1.img 1440; mkfs.fat -C set/disk2.img 720; ${DISC} set/a.iso cd; cp set/a.iso set/b.iso
     head -c 400K set/disk1.img >set/cut.img; echo no >set/disk3.img`,
  );
  const flags = ['--all-disks', '--overlay', at('saves'), '--audit', at('audit')];
  const { path, unmount } = await mount([...flags, at('set')], at('mnt'));
  await run('mcopy', ['-i', path('disk1.img'), '-', '::SAVE.TXT'], { input: 'score' });
  const monitor = [
    'change floppy0 disk2.img raw',
    'qemu-io floppy0 "write -P 7 8k 512"',
    'change ide1-cd0 b.iso raw',
  ];
  const said = await run(
    'qemu-system-x86_64',
    '-S -nographic -serial none -nic none -monitor stdio -drive if=floppy,format=raw,file=disk1.img -cdrom a.iso'.split(
      ' ',
    ),
    { cwd: at('mnt'), input: [...monitor, 'info block', 'quit', ''].join('\n') },
  );
  expect(said).toMatch(/floppy0.*disk2\.img \(raw\)[^]*ide1-cd0.*b\.iso \(raw, read-only\)/);

  await commandOk('convert', path('disk2.img'), at('copy.raw'));
  expectBytes(fs.readFileSync(at('copy.raw')), fs.readFileSync(at('set/disk2.img')).fill(7, 8192, 8704));
  await commandOk('snapshot', '-c', 'one', '--disk', 'disk1.img', at('mnt'));
  expect((await command(['convert', path('cut.img'), at('cut.raw')])).stderr).toContain('--salvage');
  expect((await command(['convert', at('mnt'), at('x.raw')])).stderr).toContain(
    `name one, such as ${path('a.iso')}`,
  );
  expect((await command(['resize', path('disk2.img'), '2M'])).stderr).toContain(at('saves/disk2.img.qcow2'));
  const { disks, counters } = JSON.parse(await commandOk('status', '--json', at('mnt')));
  expect(disks.filter(({ writable }) => !writable).map(({ file }) => file)).toEqual(['a.iso', 'b.iso']);
  expect(counters.errors).toBe(0);
  expect(await commandOk('status', at('mnt'))).toMatch(
    /disk2\.img.*disk2\.img\.qcow2[^]*left out +disk3\.img/,
  );
  await unmount();

  expect(await qemuImg('snapshot', '-l', at('saves/disk1.img.qcow2'))).toContain('one');
  await qemuImg('convert', at('saves/disk1.img.qcow2'), at('saved.raw'));
  expect(await run('mtype', ['-i', at('saved.raw'), '::SAVE.TXT'])).toBe('score');
  const lines = fs
    .readFileSync(at('audit'), 'utf8')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  const mounted = lines.find(({ event }) => event === 'mount');
  expect(mounted.disks.map(({ chain }) => chain.at(-1).location)).toContain(at('set/disk2.img'));
  expect(mounted.leftOut).toMatchObject([{ member: 'disk3.img' }]);
  expect(lines.find(({ event }) => event === 'job-start').job.disk).toBe('disk2.img');
});
