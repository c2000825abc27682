import * as fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { FloppyFile } from '../../src/serve/fuse/floppy-file.js';
import { packed } from '../archives/packing.js';
import { vdmountOk as command } from '../commands/in-process.js';
import { expectBytes, noise, random, readRange } from '../support/data.js';
import { mount } from '../support/mount.js';
import { attempt, qemuImg, run, until, vdmountOk } from '../support/run.js';

const KiB = 1024;
const geometryOf = async (path) => /^geometry: (.*)$/m.exec(await command('info', path))[1];

test('a floppy has the geometry of its boot sector, or else of its size', async () => {
  const formatted = ['40/1/8', '40/2/9', '80/1/9', '82/2/10', '80/2/18', '80/2/21', '80/2/36'];
  const sizes = {
    ...{ 'a.img': [160, '40/1/8'], 'b.img': [360, '40/2/9'], 'c.st': [360, '80/1/9'] },
    ...{ 'd.adf': [880, '80/2/11'], 'e.img': [1200, '80/2/15'], 'f.img': [1680, '80/2/21'] },
    ...{ 'g.st': [820, '82/2/10'], 'h.hdm': [1232, '77/2/8 with sectors of 1024 bytes'] },
  };
  const at = await packed(
    Object.fromEntries(Object.entries(sizes).map(([name, [size]]) => [name, Buffer.alloc(size * KiB)])),
    `for chs in ${formatted.join(' ')}; do IFS=/; set -- $chs; unset IFS; mformat -C -t $1 -h $2 -s $3 -i $1-$2-$3 ::; done
     truncate -s 1440K tiny; echo 1,,1 | sfdisk -q tiny; truncate -s 1M odd
     cp 80-2-18 lying; printf '\\11' | dd of=lying bs=1 seek=24 conv=notrunc
     mkdir cd; genisoimage -quiet -no-pad -o disc cd; truncate -s 360K disc`,
  );
  for (const chs of formatted)
    expect(await geometryOf(at(chs.replaceAll('/', '-')))).toBe(`${chs} (from the boot sector)`);
  for (const [name, [, chs]] of Object.entries({ ...sizes, lying: [0, '80/2/18'] }))
    expect(await geometryOf(at(name))).toBe(`${chs} (from a floppy's size)`);
  for (const name of ['tiny', 'odd', 'disc']) expect(await geometryOf(at(name))).not.toMatch(/floppy|boot/);
});

test('copies and new images state it, whatever another program has recorded', async () => {
  const at = await packed({}, 'mkfs.fat -C a.img 1440; qemu-img convert -O vmdk a.img theirs.vmdk');
  expect(await geometryOf(at('theirs.vmdk'))).toBe('80/2/18 (from the boot sector)');
  await command('convert', '-O', 'vhd', at('a.img'), at('copy.vhd'));
  await command('create', '-f', 'vhd', at('new.vhd'), '1440K');
  for (const name of ['copy.vhd', 'new.vhd'])
    expect([...fs.readFileSync(at(name)).subarray(-512).subarray(56, 60)]).toEqual([0, 80, 2, 18]);
  await qemuImg('compare', '-F', 'vpc', at('a.img'), at('copy.vhd'));
  await command('convert', '-O', 'vmdk', at('a.img'), at('copy.vmdk'));
  expect(fs.readFileSync(at('copy.vmdk'), 'latin1')).toContain('ddb.geometry.sectors = "18"');
});

test.for([1, 2, 3])(
  'its file acts as any file, and the disk keeps what lies behind that (seed %i)',
  async (seed) => {
    const pick = random(seed);
    const bytes = noise(4096, seed);
    const [kept, file] = [
      Buffer.from(bytes),
      new FloppyFile({
        size: bytes.length,
        read: async (into, offset) => void bytes.copy(into, 0, offset),
        write: async (data, offset) => void data.copy(bytes, offset),
        zero: async (offset, length) => void bytes.fill(0, offset, offset + length),
      }),
    ];
    const at = await packed({ model: kept }, '');
    const fd = fs.openSync(at('model'), 'r+');
    for (let step = 0; step < 200; step++) {
      const offset = pick(4096);
      const data = pick(3) ? noise(1 + pick(Math.min(600, 4096 - offset)), step) : undefined;
      if (data) fs.writeSync(fd, data, 0, data.length, offset);
      else fs.ftruncateSync(fd, offset);
      await (data ? file.write(data, offset) : file.resize(offset));
      const model = fs.readFileSync(at('model'));
      model.copy(kept);
      expectBytes(await readRange(file), model);
      expectBytes(bytes, kept);
    }
    fs.closeSync(fd);
  },
);

describe.for(['native-shim', 'fuse-native'])('on %s', (transport) => {
  test('a floppy is truncated and rewritten, and what is refused is counted', async () => {
    const [old, saved] = [noise(360 * KiB, 1), noise(360 * KiB, 2)];
    const names = ['whole', 'short', 'emptied', 'long', 'sparse', 'killed'];
    const at = await packed(
      { ...Object.fromEntries(names.map((name) => [`set/${name}.st`, old])), saved },
      'truncate -s 8M set/hard.img',
    );
    const flags = ['--transport', transport, '--log-file', at('log'), '--overlay', at('saves')];
    const { path } = await mount(['--all-disks', ...flags, at('set')], at('mnt'));
    const shell = (script) => attempt('sh', ['-ec', script], { cwd: at('mnt') });

    fs.writeFileSync(path('whole.st'), saved);
    fs.truncateSync(path('short.st'));
    fs.appendFileSync(path('short.st'), saved.subarray(0, 1000));
    expectBytes(fs.readFileSync(path('short.st')), saved.subarray(0, 1000));
    fs.writeFileSync(path('emptied.st'), '');
    expect(fs.statSync(path('emptied.st')).size).toBe(0);
    expect((await shell('mformat -C -f 360 -i sparse.st ::; mcopy -i sparse.st ../log ::')).code).toBe(0);
    const formatted = fs.readFileSync(path('sparse.st'));
    expect(formatted.subarray(100 * KiB).every((byte) => byte === 0)).toBe(true);
    const status = async () => JSON.parse(await vdmountOk('status', '--json', at('mnt')));
    expect((await status()).counters.errors).toBe(0);

    expect((await shell('cat ../saved ../saved >long.st')).stderr).toContain('No space left');
    expect(() => fs.truncateSync(path('long.st'), 720 * KiB)).toThrow('EFBIG');
    expect(() => fs.writeFileSync(path('hard.img'), '')).toThrow('EPERM');
    const { counters, pid } = await status();
    expect(counters.errors).toBeGreaterThanOrEqual(3);
    const log = fs.readFileSync(at('log'), 'utf8');
    for (const line of ['write long.st', 'resize long.st', 'resize hard.img'])
      expect(log).toContain(`cannot ${line}`);
    expect(log).toContain('emptied.st was truncated, and left at 0 of its 368640 bytes');
    expect(log).not.toMatch(/whole\.st was/);

    const fd = fs.openSync(path('killed.st'), 'w');
    fs.writeSync(fd, saved.subarray(0, 5000));
    process.kill(pid, 'SIGKILL');
    await attempt('true');
    try {
      fs.closeSync(fd);
    } catch {
      // The mount is dead.
    }
    const behind = (length) => Buffer.concat([saved.subarray(0, length), old.subarray(length)]);
    const expected = [saved, behind(1000), old, saved, formatted, behind(5000)];
    for (const [index, name] of names.entries()) {
      const convert = ['convert', at(`saves/${name}.st.qcow2`), at('seen')];
      await until(async () => (await attempt('qemu-img', convert)).code === 0, 'the overlay to be free');
      expectBytes(fs.readFileSync(at('seen')), expected[index], name);
    }
    await run('cmp', [at('set/whole.st'), at('set/emptied.st')]);
  });
});
