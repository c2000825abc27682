// --add-mbr: the table as other programs judge it, a boot, and what becomes of a guest's writes.
import { readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { assemble, QEMU } from '../../examples/support/guest.js';
import { silentLog } from '../../src/base/report.js';
import { openDisks } from '../../src/exports/index.js';
import { openImage } from '../../src/index.js';
import { withSession } from '../../src/open/session.js';
import { BOOT_CODE } from '../../src/volumes/added-mbr/boot-code.js';
import { vdmount, vdmountOk } from '../commands/in-process.js';
import { put } from '../support/containers.js';
import { expectBytes, expectImage, noise, random, readRange } from '../support/data.js';
import { mount } from '../support/mount.js';
import { qemuImg, qemuIo, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const [SECTOR, MiB, GiB] = [512, 2 ** 20, 2 ** 30];
const source = (path) => fileURLToPath(new URL(path, import.meta.url));
const FAT16 = ['mkfs.fat', '-F', 16, '-s', 1, '-h', 2048, '-D', 0];
const FAT32 = ['mkfs.fat', '-F', 32, '-s', 1];

async function volume(path, size, [program, ...args]) {
  writeFileSync(path, '');
  truncateSync(path, size);
  await run(program, [...args, path]);
  return path;
}

const patch = (path, bytes, offset) =>
  run('dd', [`of=${path}`, 'conv=notrunc', 'oflag=seek_bytes', `seek=${offset}`], { input: bytes as never });
const tableOf = async (path) => JSON.parse(await run('sfdisk', ['--json', path])).partitiontable;

/** Gives `use` the disk that a mount with these options would show. */
function served(image, options, use) {
  return withSession(options, async (session) => {
    const disks = await openDisks(session, { image, options });
    const { entries } = await disks.named();
    await disks.confirm();
    return use((entries[0] as { disk }).disk);
  });
}

test('the boot code that ships is what its source assembles to', () => {
  expect(BOOT_CODE.toString('hex')).toBe(
    assemble(source('../../src/volumes/added-mbr/boot-code.s')).toString('hex'),
  );
  expect(BOOT_CODE.length).toBeLessThanOrEqual(440);
});

test.each([
  ['FAT12', 5 * MiB, ['mkfs.fat', '-F', 12], '1', 'fsck.fat'],
  ['a small FAT16', 9 * MiB, [...FAT16, '-g', '4/17'], '4', 'fsck.fat'],
  ['FAT16', 40 * MiB, ['mkfs.fat', '-F', 16, '-g', '255/63'], '6', 'fsck.fat'],
  ['FAT32', 34 * MiB, FAT32, 'b', 'fsck.fat'],
  ['NTFS', 3 * MiB, ['mkntfs', '-qFf'], '7', 'ntfsfix'],
  ['exFAT', 4 * MiB, ['mkfs.exfat'], '7', 'fsck.exfat'],
  ['ext4', 2 * MiB, ['mkfs.ext4', '-q'], '83', 'e2fsck'],
  ['swap', MiB, ['mkswap'], '82', undefined],
])('%s gets a table that agrees with its boot sector', async (name, size, mkfs, type, fsck) => {
  const at = scratch();
  const bare = readFileSync(await volume(at('v.img'), size, mkfs));
  await vdmountOk('convert', '--add-mbr', at('v.img'), at('disk.raw'));
  const disk = readFileSync(at('disk.raw'));
  const { id, partitions } = await tableOf(at('disk.raw'));
  expect(partitions).toMatchObject([{ type, size: size / SECTOR, bootable: true }]);
  expect(Number(id)).not.toBe(0);
  const [{ start }] = partitions;
  expect(await run('mmls', ['-a', at('disk.raw')])).toMatch(
    new RegExp(` 0*${start} +0*${disk.length / SECTOR - 1} `),
  );

  const [heads, sectors] = [disk[451] + 1, disk[452] & 63];
  expect(disk.length % (heads * sectors * SECTOR)).toBe(0);
  if (name === 'a small FAT16') expect([heads, sectors]).toEqual([4, 17]);
  const inner = disk.subarray(start * SECTOR);
  const mended = { FAT32: [0, 6], NTFS: [0, size / SECTOR - 1] }[name] ?? (/FAT1/.test(name) ? [0] : []);
  for (const sector of mended) {
    const boot = inner.subarray(sector * SECTOR);
    const drive = boot[name === 'FAT32' ? 64 : 36];
    expect([boot.readUInt16LE(24), boot.readUInt16LE(26), boot.readUInt32LE(28), drive]).toEqual([
      sectors,
      heads,
      start,
      0x80,
    ]);
  }
  if (name === 'exFAT') {
    mended.push(0, 11, 12, 23);
    expect([inner.readUInt32LE(64), inner.readUInt32LE(12 * SECTOR + 64)]).toEqual([start, start]);
  }
  for (const sector of mended) inner.copy(bare, sector * SECTOR, sector * SECTOR, (sector + 1) * SECTOR);
  expectBytes(inner, bare);
  writeFileSync(at('inner'), inner);
  if (fsck) expect(await run(fsck, ['-n', at('inner')])).not.toMatch(/differences|BAD|checksum/);
  if (/FAT\d/.test(name) && name !== 'exFAT')
    await run('mdir', ['-i', `${at('disk.raw')}@@${start * SECTOR}`]);
  await expectImage(at('v.img'), disk, { addMbr: true });
});

test('what cannot get a table is refused, and no overlay is made', async () => {
  const at = scratch();
  await volume(at('v.img'), 5 * MiB, FAT16);
  await vdmountOk('convert', '--add-mbr', at('v.img'), at('disk.raw'));
  await run('genisoimage', ['-o', at('cd.iso'), at('v.img')]);
  writeFileSync(at('noise.img'), noise(MiB));
  await volume(at('4k.img'), 5 * MiB, ['mkfs.fat', '-S', 4096]);
  await qemuImg('create', '-f', 'qcow2', '-b', at('v.img'), '-F', 'raw', at('huge.qcow2'), '2T');
  const reasons = {
    'disk.raw': 'has a partition table (MBR) already',
    'cd.iso': 'is a CD',
    'noise.img': 'no volume of a known kind',
    '4k.img': 'sectors of 4096 bytes',
    'huge.qcow2': 'no further than 2 TiB',
  };
  for (const [name, reason] of Object.entries(reasons)) {
    await expect(served(at(name), { addMbr: true, overlay: at('o.qcow2') }, () => {})).rejects.toThrow(
      reason,
    );
    expect(statSync(at('o.qcow2'), { throwIfNoEntry: false })).toBeUndefined();
  }
  const inPlace = { addMbr: true, writable: true, format: 'raw' };
  await expect(served(at('v.img'), inPlace, () => {})).rejects.toThrow('use --ephemeral, or --overlay');
  truncateSync(at('v.img'), 4 * MiB);
  expect((await vdmount(['convert', '--add-mbr', at('v.img'), at('cut.raw')])).stderr).toContain('--salvage');

  // A volume of a disk is bare, and one beyond 1,024 cylinders has the type that says so.
  await expectImage(at('disk.raw'), await served(at('disk.raw'), { addMbr: true, volume: 'p1' }, readRange), {
    addMbr: true,
    volume: 'p1',
  });
  await volume(at('big.img'), 9 * GiB, ['mkfs.fat', '-F', 32, '-s', 64]);
  const big = await openImage(at('big.img'), { addMbr: true });
  expect([...(await readRange(big, 450, 4).finally(() => big.close()))]).toEqual([0x0c, 254, 255, 255]);
});

test.each([
  ['FAT16', 9 * MiB, [...FAT16, '-g', '4/17'], 36, 'vdi'],
  ['FAT32', 600 * MiB, ['mkfs.fat', '-F', 32, '-g', '255/63'], 64, 'vmdk'],
])(
  'a boot sector of %s that trusts its parameters boots, from a new and an old BIOS',
  async (_, size, mkfs, drive, out) => {
    const at = scratch();
    await volume(at('v.img'), size, mkfs);
    const mark = size / SECTOR - 3;
    const code = assemble(source('../boot/volume-sector.s'), [`MARK=${mark}`, `DRIVE_AT=${drive}`]);
    await patch(at('v.img'), code.subarray(0, 3), 0);
    await patch(at('v.img'), code.subarray(90), 90);
    await patch(at('v.img'), Buffer.from('booted'), mark * SECTOR);
    writeFileSync(at('floppy'), Buffer.concat([assemble(source('../boot/old-bios.s'))], 1440 * 1024));
    const { path } = await mount(['--add-mbr', '--ephemeral', '--out', out, at('v.img')], at('mnt'));
    const disk = ['-no-reboot', '-drive', `file=${path(`v.${out}`)},format=${out}`];
    const old = ['-drive', `file=${at('floppy')},format=raw,if=floppy`, '-boot', 'a'];
    const boot = (...more) =>
      run(QEMU[0], [...QEMU.slice(1), ...disk, ...more], { timeout: 30_000, killSignal: 'SIGKILL' });
    expect(await boot()).toBe('booted');
    expect(await boot(...old)).toBe('booted');
    if (out === 'vmdk') {
      expect(readFileSync(path('v.vmdk'), 'utf8')).toMatch(/biosHeads ?= ?"32"/);
      return;
    }
    await qemuIo(path('v.vdi'), 'vdi', 'write -P 0 454 4', 'write -P 1 454 1');
    expect(await boot(...old)).toBe('The partition has no boot sector.\r\n');
    await qemuIo(path('v.vdi'), 'vdi', 'write -P 0 446 1');
    expect(await boot(...old)).toBe('No partition is active.\r\n');
  },
);

test.each([
  ['FAT32', ['mkfs.fat', '-F', 32, '-s', 1, '-h', 5], 6],
  ['exFAT', ['mkfs.exfat'], 12],
])(
  'a guest reads back whatever it wrote around and into the boot sectors of %s, after a remount too',
  async (_, mkfs, copy) => {
    const at = scratch();
    const bare = readFileSync(await volume(at('v.img'), 3 * MiB, mkfs));
    const options = { addMbr: true, overlay: at('o.qcow2'), writeback: true };
    const model = await served(at('v.img'), { addMbr: true }, readRange);
    const [first, start] = [Buffer.from(model), model.length - bare.length];
    const next = random(copy);
    for (let turn = 0; turn < 6; turn++) {
      await served(at('v.img'), options, async (disk) => {
        for (let write = 0; write < 12; write++) {
          expectBytes(await readRange(disk, 0, start + 32 * SECTOR), model.subarray(0, start + 32 * SECTOR));
          const boot = start + next(2) * copy * SECTOR;
          const [offset, data] = [
            [next(start), noise(1 + next(40_000), write)],
            [boot, bare.subarray(0, 12 * SECTOR)],
            [boot, first.subarray(start, start + 12 * SECTOR)],
            [boot + 24 + next(90), noise(1 + next(4), write)],
            [boot - next(2) * SECTOR, Buffer.alloc(2 * SECTOR)],
          ][next(5)] as [number, Buffer];
          await (data.some(Boolean) ? disk.write(data, offset) : disk.zero(offset, data.length));
          data.copy(model, offset);
        }
      });
    }
    await expectImage(at('o.qcow2'), model, { addMbr: true });
    await qemuImg('check', at('o.qcow2'));
  },
);

test('an overlay holds the volume where the base has it, and every command keeps the table or says why not', async () => {
  const at = scratch();
  const [base, overlay] = [await volume(at('v.img'), 5 * MiB, FAT16), at('o.qcow2')];
  const bare = readFileSync(base);
  const write = (options, data, offset) =>
    served(base, { overlay, ...options }, (disk) => disk.write(data, offset));
  // The overlay is older than the flag.
  await write({}, noise(5000, 1), MiB);
  noise(5000, 1).copy(bare, MiB);
  await vdmountOk('bitmap', '--add', overlay, 'nightly');
  const model = await served(base, { addMbr: true, overlay }, readRange);
  const start = model.length - bare.length;
  await vdmountOk('snapshot', '-c', 'fresh', overlay);
  const fresh = Buffer.from(model);

  // fdisk /mbr, a boot manager in all of the gap, and sys c:
  const { path, unmount } = await mount(['--add-mbr', '--overlay', overlay, base], at('mnt'));
  noise(444, 2).copy(model);
  noise(start - SECTOR, 3).copy(model, SECTOR);
  for (const bytes of [model.subarray(start), bare]) noise(400, 4).copy(bytes, 62);
  await patch(path('v.dd'), model.subarray(0, start + SECTOR), 0);
  await vdmountOk('convert', at('mnt'), at('live.raw'));
  await vdmountOk('backup', '--bitmap', 'nightly', at('mnt'), at('full.qcow2'));
  await unmount();
  expectBytes(readFileSync(at('live.raw')), model);

  await qemuImg('check', overlay);
  await qemuImg('convert', overlay, at('qemu.raw'));
  expectBytes(readFileSync(at('qemu.raw')).subarray(0, bare.length), bare);
  await vdmountOk('publish', overlay, at('published.qcow2'));
  await vdmountOk('convert', '-O', 'qcow2', at('full.qcow2'), at('restored.qcow2'));
  for (const image of [overlay, at('published.qcow2'), at('restored.qcow2')]) {
    await expectImage(image, bare);
    await expectImage(image, model, { addMbr: true });
    expectBytes(await served(image, { addMbr: true, ephemeral: true }, readRange), model);
  }
  await expectImage(overlay, fresh, { addMbr: true, snapshot: 'fresh' });
  expect((await vdmount(['resize', overlay, '+1M'])).stderr).toContain('convert --add-mbr');

  await vdmountOk('commit', overlay);
  expectBytes(readFileSync(base), bare);
  await expectImage(overlay, model, { addMbr: true });
  await expectImage(overlay, fresh, { addMbr: true, snapshot: 'fresh' });

  await write({ addMbr: true }, Buffer.of(1, 0, 0, 0), 454);
  for (const command of [
    ['commit', overlay],
    ['convert', overlay, at('x.raw')],
  ])
    expect((await vdmount(command)).stderr).toContain('has repartitioned');
  await vdmountOk('snapshot', '-a', 'fresh', overlay);
  expectBytes(await served(overlay, { addMbr: true, writable: true }, readRange), fresh);
});

test('only a container of a bare hard disk hints at the flag, and in a set only that gets a table', async () => {
  const at = scratch();
  await volume(put(at('set/bare.img'), ''), 5 * MiB, FAT16);
  await volume(at('set/floppy.img'), 1440 * 1024, ['mkfs.fat']);
  await vdmountOk('convert', '--add-mbr', at('set/bare.img'), at('set/disk.img'));
  await run('genisoimage', ['-o', at('set/cd.iso'), at('set/bare.img')]);
  async function hints(name, options) {
    const warnings = [];
    const log = { ...silentLog, warn: (_, message) => warnings.push(message) };
    await served(at('set', name), { ...options, log }, () => {});
    return warnings.join().includes('--add-mbr');
  }
  for (const out of ['vdi', 'vmdk', 'vhd']) expect(await hints('bare.img', { out })).toBe(true);
  expect(await hints('bare.img', {})).toBe(false);
  expect(await hints('bare.img', { out: 'vdi', addMbr: true })).toBe(false);
  for (const name of ['floppy.img', 'disk.img', 'cd.iso'])
    expect(await hints(name, { out: 'vdi' })).toBe(false);

  const { path } = await mount(
    ['--all-disks', '--add-mbr', '--overlay', at('changes'), at('set')],
    at('mnt'),
  );
  for (const name of ['floppy.img', 'disk.img', 'cd.iso', 'bare.img'])
    expectBytes(readFileSync(path(name)), readFileSync(at('set', name.replace('bare', 'disk'))), name);
});
