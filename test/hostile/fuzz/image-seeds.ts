// Small sound images, by kind. `share` weighs how many of the inputs are made from a seed.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { deflateSync } from 'node:zlib';
import { KiB, MiB } from '../../../src/base/units.js';
import { fromBytes } from '../../../src/disk/compose.js';
import { withAnnex } from '../../../src/volumes/added-mbr/index.js';
import { planFor } from '../../../src/volumes/added-mbr/plan.js';
import { cowd, descriptor, seSparse, stream } from '../../formats/vmdk-builders.js';
import { converted, put } from '../../support/containers.js';
import { noise, readRange } from '../../support/data.js';
import { acquire, checked, digestOf, ex01Segment, record } from '../../support/ewf.js';
import { openQcow2 } from '../../support/qcow2.js';
import { qemuImg, qemuIo, run } from '../../support/run.js';
import { scratch } from '../../support/scratch.js';
import { logEntry, TABLE, u64, vhdx } from '../../support/vhdx.js';
import { withXmount } from '../../support/xmount.js';

const counting = (length) => Buffer.from(Array.from({ length }, (_, at) => 1 + ((at >> 7) % 120)));
/** What packs well, zeros, and what does not pack. */
const DISK = Buffer.concat([counting(64 * KiB), Buffer.alloc(32 * KiB), noise(32 * KiB)]);

const filesAt = (...paths) => Object.fromEntries(paths.map((path) => [basename(path), readFileSync(path)]));

/** The first of the files is the one that is opened. */
function image(name, share, files, more = {}) {
  const bytes = Object.entries(files).map(([file, content]) => [file, Buffer.from(content)]);
  return { name, share, target: 'image', files: Object.fromEntries(bytes), top: bytes[0][0], ...more };
}

export async function qcow2() {
  const at = scratch();
  const base = put(at('base'), DISK);
  const make = async (name, options, ...commands) => {
    await run('qemu-img', ['create', '-f', 'qcow2', '-o', options, name, DISK.length], { cwd: at() });
    const writes = ['write -P 1 0 3k', 'write -P 2 17k 2k', 'write -z 32k 16k', 'write -P 3 122k 6k'];
    await run('qemu-io', [...[...writes, ...commands].flatMap((line) => ['-c', line]), name], { cwd: at() });
    return at(name);
  };
  const overlay = 'backing_file=base,backing_fmt=raw';
  const rich = await make('rich', `cluster_size=512,${overlay}`, 'write -c -P 4 52k 2k');
  await qemuImg('snapshot', '-c', 'first', rich);
  await qemuImg('bitmap', '--add', '-g', 512, rich, 'changes');
  await qemuIo(rich, 'qcow2', 'write -P 5 1k 1k');
  const ours = await make('ours', `cluster_size=1024,refcount_bits=4,${overlay}`);
  const writer = await openQcow2(ours);
  await writer.disk.keepState({ uuid: '00000000-0000-4000-8000-000000000001', size: DISK.length - 1 });
  await writer.close();
  const logged = await make('logged', `cluster_size=1024,${overlay}`);
  const killed = await openQcow2(logged);
  await killed.disk.write(Buffer.alloc(3 * KiB, 6), 5 * KiB);
  await killed.disk.write(Buffer.alloc(512), 6 * KiB);
  await killed.disk.zero(0, 2 * KiB);
  const withLog = filesAt(logged, base);
  await killed.close();
  const kinds = {
    'a write log': [2, withLog],
    'snapshots and bitmaps': [3, filesAt(rich, base)],
    'our state': [1, filesAt(ours, base)],
    'version 2': [1, filesAt(await make('old', 'cluster_size=512,compat=0.10'))],
    zstd: [1, filesAt(await make('zstd', 'cluster_size=1024,compression_type=zstd', 'write -c 52k 4k'))],
    subclusters: [1, filesAt(await make('sub', `cluster_size=16k,extended_l2=on,${overlay}`), base)],
    'a data file': [1, filesAt(await make('apart', 'cluster_size=512,data_file=data'), at('data'))],
  };
  return [
    ...Object.entries(kinds).flatMap(([kind, [weight, files]]) => [
      image(`qcow2 with ${kind}`, 8 * weight, files),
      image(`checking qcow2 with ${kind}`, 3 * weight, files, { target: 'qcow2Check', dataEnd: 20 * KiB }),
      image(`writing qcow2 with ${kind}`, 3 * weight, files, { target: 'qcow2Write', dataEnd: 20 * KiB }),
    ]),
    image('a qcow2 snapshot', 10, filesAt(rich, base), { options: { snapshot: 'first' } }),
  ];
}

/** Makes a dynamic VHD the child of its own copy, with a locator in the room behind its table. */
function vhdChild(parent) {
  const child = Buffer.from(parent);
  const header = child.subarray(512, 1536);
  parent.copy(header, 40, 68, 84);
  Buffer.from('base', 'utf16le').swap16().copy(header, 64);
  header.write('W2ru', 576);
  [512, child.write('.\\base', 1792, 'utf16le'), 0, 0, 1792].forEach((value, field) =>
    header.writeUInt32BE(value, 580 + field * 4),
  );
  const footers = [child.subarray(0, 512), child.subarray(-512)].map((footer) =>
    footer.fill(4, 63, 64).fill(9, 68, 84),
  );
  for (const [bytes, at] of [[header, 36], ...footers.map((footer) => [footer, 64])]) {
    bytes.writeInt32BE(~bytes.fill(0, at, at + 4).reduce((sum, byte) => sum + byte), at);
  }
  return child.fill(0x3c, 2048 + 4, 2048 + 20);
}

export async function containers() {
  const at = scratch();
  const made = async (format, options) => readFileSync(await converted(at('disk'), DISK, format, options));
  const vdi = await made('vdi', 'static=off');
  const vdiChild = Buffer.from(vdi).fill(4, 76, 77).fill(9, 392, 424);
  vdi.copy(vdiChild, 424, 392, 424);
  const vhd = await made('vpc', 'subformat=dynamic,force_size');
  const block = Buffer.alloc(MiB, DISK);
  const base = vhdx(2 * MiB, [block, 2]);
  const link = { parent_linkage: '{01010101-0101-0101-0101-010101010101}', relative_path: '.\\base' };
  const child = vhdx(2 * MiB, [{ bytes: block, sectors: [0, 1, 5] }, 0], { id: 2, link });
  const logged = Buffer.from(base);
  logEntry(logged, { at: 0, sequence: 5, writes: [[TABLE, Buffer.concat([u64(0, 4 * MiB + 6)], 4096)]] });
  logEntry(logged, { at: 8 * KiB, tail: 0, sequence: 6, writes: [[4 * MiB, 8 * KiB]] });
  return [
    image('VDI', 25, { vdi }),
    image('differencing VDI', 15, { vdiChild, vdi }),
    image('dynamic VHD', 25, { vhd }),
    image('fixed VHD', 8, { vhd: await made('vpc', 'subformat=fixed') }),
    image('differencing VHD', 20, { child: vhdChild(vhd), base: vhd }),
    image('VHDX', 16, { base }),
    image('differencing VHDX', 10, { child, base }),
    image('VHDX with a log', 4, { logged }),
  ];
}

export async function vmdk() {
  const at = scratch();
  const sectors = DISK.length / 512;
  const sparse = readFileSync(await converted(at('sparse'), DISK, 'vmdk', 'zeroed_grain=on'));
  const packed = stream(DISK, { grain: 8192 });
  const base = descriptor('vmfs', [`RW ${sectors} VMFS "flat"`]);
  const delta = (type, extent) => ({
    top: descriptor('vmfsSparse', [`RW ${sectors} ${type} "extent"`], {
      cid: 'b2',
      parentCid: 'aaaa0001',
      hint: 'base',
    }),
    ...{ extent, base, flat: DISK },
  });
  const extents = ['RW 64 FLAT "flat" 16', 'RW 32 ZERO', `RDONLY ${sectors} SPARSE "sparse"`];
  const long = `${'folder/'.repeat(16)}disk.vmdk`;
  put(at(long), packed);
  put(at('vm.ovf'), '<Envelope/>');
  const tar = (format) =>
    run('tar', ['-C', at(), `--format=${format}`, '-c', 'vm.ovf', long], { encoding: 'buffer' });
  return [
    image('sparse VMDK', 25, { sparse }),
    image('streamOptimized VMDK', 25, { packed }),
    image('a VMDK descriptor', 25, { top: descriptor('custom', extents), flat: DISK, sparse }),
    image(
      'vmfsSparse VMDK',
      15,
      delta(
        'VMFSSPARSE',
        cowd(noise(DISK.length), (sector) => sector % 9 < 4),
      ),
    ),
    image(
      'seSparse VMDK',
      15,
      delta(
        'SESPARSE',
        seSparse(noise(DISK.length), (grain) => grain % 4),
      ),
    ),
    image('OVA by pax', 10, { 'vm.ova': await tar('pax') }),
    image('OVA by GNU tar', 10, { 'vm.ova': await tar('gnu') }),
  ];
}

export async function evidence() {
  const at = scratch();
  const ewf = async (format) =>
    filesAt(...(await acquire(at, format, DISK, '-f', format, '-b', 16, '-C', 'a case')));
  const chunks = [0, 1].map((index) => DISK.subarray(index * 32 * KiB, (index + 1) * 32 * KiB));
  const errors = [checked(record(16, { 0: 1 })), record(12), checked(record(16, { 0: 9n, 8: 2 }))];
  const closing = [
    [5, Buffer.concat(errors)],
    [8, checked(digestOf('md5', DISK))],
  ];
  const packed = chunks.map((chunk) => ({ stored: deflateSync(chunk), flags: 1 }));
  const rest = [
    { pattern: Buffer.from('8 bytes!') },
    { stored: checked(DISK.subarray(-32 * KiB)), flags: 2 },
  ];
  const ex01 = {
    'disk.Ex01': ex01Segment({ sectors: 256, tables: [packed], last: false }),
    'disk.Ex02': ex01Segment({ sectors: 256, number: 2, first: 2, tables: [rest], closing }),
  };
  const aff = async (name, ...options) => {
    await run('affconvert', ['-q', '-s', '16k', ...options, '-o', at(name), put(at('source.raw'), DISK)]);
    return at(name);
  };
  const folder = await aff('set.afd', '-M', '40k');
  return [
    image('E01', 20, await ewf('encase6'), { checksummed: true }),
    image('E01 with XML', 6, await ewf('ewfx'), { checksummed: true }),
    image('S01', 8, await ewf('smart')),
    image('Ex01', 16, ex01, { checksummed: true }),
    image('AFF', 20, filesAt(await aff('zlib.aff'))),
    image('AFF with LZMA', 4, filesAt(await aff('lzma.aff', '-L'))),
    image(
      'AFD',
      6,
      filesAt(
        ...readdirSync(folder)
          .sort()
          .map((name) => join(folder, name)),
      ),
      { folder: 'set.afd/' },
    ),
  ];
}

export async function bridged() {
  const at = scratch();
  const seed = (driver, disk) => image(`${driver} for QEMU`, 5, { disk }, { target: 'bridged', driver });
  const overlay = async (driver) => {
    await qemuImg('create', '-u', '-f', driver, '-b', 'base', '-F', 'raw', at(driver), MiB);
    return seed(driver, readFileSync(at(driver)));
  };
  return [
    ...[await overlay('qcow'), await overlay('qed'), await overlay('qcow2')],
    seed('vmdk', descriptor('vmfs', ['RW 8 VMFS "flat"'], { hint: 'base' })),
  ];
}

async function annexed(fat32) {
  const { layout, table } = await planFor(fromBytes(fat32), { type: 'vfat', name: 'FAT32' });
  return readRange(withAnnex(fromBytes(fat32), layout, table));
}

export async function volumes() {
  const at = scratch();
  const onDisk = async (name, share, target, size, program, args, input = '') => {
    await run(program, [...args, put(at('disk'), Buffer.alloc(size))], { input });
    return image(name, share, filesAt(at('disk')), { target });
  };
  const hfs = noise(256 * KiB).fill(0, KiB, KiB + 512);
  hfs.write('H+\0\x04', KiB, 'latin1');
  for (const [field, value] of Object.entries({ 40: 512, 44: 512, 116: 512, 124: 1, 128: 9, 132: 1 })) {
    hfs.writeUInt32BE(value, KiB + Number(field));
  }
  const size = MiB + 8192;
  const args = ['--in', 'raw', put(at('d.raw'), Buffer.alloc(size)), '--cache', at('cache'), '--out', 'vdi'];
  await withXmount(args, (folder) =>
    writeFileSync(join(folder, 'd.vdi'), readFileSync(join(folder, 'd.vdi')).fill(7, MiB), { flag: 'r+' }),
  );
  const parted = (words) => ['-c', `parted -s "$0" mklabel ${words} ext2 128s 1023s`];
  const dos = 'label: dos\n64,100,c,*\n200,800,5\n256,50,7\n512,60,82\n768,70,83';
  return [
    await onDisk('FAT12', 12, 'unallocated', 256 * KiB, 'mkfs.fat', ['-F', 12]),
    await onDisk('FAT16', 8, 'unallocated', 2200 * KiB, 'mkfs.fat', ['-F', 16, '-s', 1]),
    await onDisk('FAT32', 8, 'unallocated', MiB, 'mkfs.fat', ['-F', 32, '-s', 1]),
    image('HFS+', 15, { disk: hfs }, { target: 'unallocated' }),
    await onDisk('MBR', 30, 'partitions', MiB, 'sfdisk', [], dos),
    await onDisk(
      'GPT',
      25,
      'partitions',
      MiB,
      'sfdisk',
      [],
      'label: gpt\n64,100\nstart=512,size=99,name=Größe',
    ),
    await onDisk('Sun label', 6, 'partitions', MiB, 'sh', parted('sun mkpart')),
    await onDisk('Apple map', 6, 'partitions', MiB, 'sh', parted('mac mkpart data')),
    await onDisk('BSD label', 6, 'partitions', MiB, 'sh', parted('bsd mkpart')),
    await onDisk('ext4', 4, 'partitions', MiB, 'mkfs.ext4', ['-q', '-L', 'root']),
    await onDisk('NTFS', 6, 'partitions', 2 * MiB, 'mkfs.ntfs', ['-qFf', '-L', 'Data']),
    await onDisk('a bare FAT32', 3, 'addedMbr', MiB, 'mkfs.fat', ['-F', 32, '-s', 1]),
    image('an annex', 3, { disk: await annexed(readFileSync(at('disk'))) }, { target: 'addedMbr' }),
    image('an xmount cache', 4, filesAt(at('cache')), { target: 'xmountCache', baseSize: size, view: 'vdi' }),
  ];
}
