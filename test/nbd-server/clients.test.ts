// The server as QEMU, libnbd and fio find it.
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { boot } from '../boot/machine.js';
import { print, withGuest, write } from '../boot/scripted-guest.js';
import { qemuDirtyRanges } from '../support/bitmaps.js';
import { expectBytes, expectImage, noise } from '../support/data.js';
import { attempt, qemuImg, qemuIo, run } from '../support/run.js';
import { BYTES, copyOf, mapOf, nbdsh, served, setUp } from './support.js';

test('a disk is read-only unless told otherwise, and every client reads the same bytes', async () => {
  const at = setUp();
  const { uri } = await served(at('disk.raw'), { listen: 'localhost:0' });
  expect(uri).toMatch(/^nbd:\/\/127\.0\.0\.1:[1-9]\d+\/$/);
  expectBytes(await copyOf(uri), BYTES);
  await qemuImg('compare', '-f', 'raw', '-F', 'raw', uri, at('disk.raw'));
  await expectImage(`${uri}disk.dd`, BYTES);
  const lines = await nbdsh(`
h.set_strict_mode(0); h.connect_uri('${uri}')
print(h.is_read_only(), failure(h.pwrite, b'x' * 99999, 0), failure(h.trim, 512, 0), failure(h.zero, 512, 0))
print(failure(h.pread, 2, h.get_size() - 1), failure(h.pread, 2, 2 ** 64 - 1), failure(h.cache, 9, 0), h.pread(4, 9).hex())
for flags in 0, nbd.HANDSHAKE_FLAG_NO_ZEROES:
    old = nbd.NBD(); old.set_handshake_flags(flags); old.connect_uri('${uri}')
    print(old.get_protocol(), old.pread(200000, 9)[:4].hex())`);
  const some = BYTES.toString('hex', 9, 13);
  expect(lines).toEqual([
    'True EPERM EPERM EPERM',
    `EINVAL EINVAL None ${some}`,
    `newstyle ${some}`,
    `newstyle ${some}`,
  ]);
  expectBytes(fs.readFileSync(at('disk.raw')), BYTES);
});

test('zeroing, trimming and holes', async () => {
  const at = setUp();
  fs.writeFileSync(at('full.raw'), noise(MiB));
  const { uri, stop } = await served(at('full.raw'), { socket: at('s'), overlay: at('top.qcow2') });
  const lines = await nbdsh(`
h.set_strict_mode(0); h.connect_uri('${uri}'); K = 65536
h.zero(K, K, nbd.CMD_FLAG_FAST_ZERO); h.trim(K, 2 * K); h.zero(K, 4 * K, nbd.CMD_FLAG_NO_HOLE | nbd.CMD_FLAG_FUA)
print(failure(h.zero, K, 0, nbd.CMD_FLAG_FAST_ZERO | nbd.CMD_FLAG_NO_HOLE), failure(h.pwrite, b'xy', 16 * K - 1))
for flags in 0, nbd.CMD_FLAG_DF:
    h.pread_structured(4 * K, 0, lambda data, at, kind, error: print(at // K, len(data) // K, kind == nbd.READ_HOLE), flags)`);
  expect(lines).toEqual(['ENOTSUP ENOSPC', '0 1 False', '1 2 True', '3 1 False', '0 4 False']);
  expect(await mapOf(uri)).toEqual([
    [0, 64 * KiB, 0],
    [64 * KiB, 128 * KiB, 3],
    [192 * KiB, 832 * KiB, 0],
  ]);
  await stop();
  await qemuImg('check', at('top.qcow2'));
  await qemuImg('convert', at('top.qcow2'), at('seen'));
  const expected = noise(MiB)
    .fill(0, 64 * KiB, 192 * KiB)
    .fill(0, 256 * KiB, 320 * KiB);
  expectBytes(fs.readFileSync(at('seen')), expected);
});

test('a dirty bitmap is true while the guest writes, and is what QEMU finds afterwards', async () => {
  const at = setUp();
  const top = at('top.qcow2');
  // With clusters this small, the bitmap has several.
  await qemuImg('create', '-f', 'qcow2', '-o', 'cluster_size=512', top, '8M');
  for (const name of ['on', 'off']) await qemuImg('bitmap', '--add', '-g', 512, top, name);
  await qemuIo(top, 'qcow2', 'write 1k 1k');
  await qemuImg('bitmap', '--disable', top, 'off');
  const dirty = async (uri, name) =>
    (await mapOf(uri, `qemu:dirty-bitmap:${name}`)).flatMap(([at, n, set]) => (set ? [[at, at + n]] : []));
  const first = [[KiB, 2 * KiB]];
  const all = [...first, [2 * MiB - 512, 2 * MiB + 512], [8 * MiB - 512, 8 * MiB]];

  const { uri, stop } = await served(top, { socket: at('s'), writable: true });
  expect(await dirty(uri, 'on')).toEqual(first);
  await qemuIo(uri, 'raw', `write ${2 * MiB - 1} 2`, `write -z ${8 * MiB - 512} 512`);
  expect([await dirty(uri, 'on'), await dirty(uri, 'off')]).toEqual([all, first]);
  await stop();
  expect(await qemuDirtyRanges(top, 'on')).toEqual(all);
  expect(await dirty((await served(top, { socket: at('s') })).uri, 'on')).toEqual(all);
});

test('partitions and the disks of a set are further exports', async () => {
  const at = setUp();
  const listed = async (uri) =>
    JSON.parse(await run('nbdinfo', ['--json', '--list', uri])).exports.map((each) => each['export-name']);
  await run('/usr/sbin/sfdisk', ['-q', at('disk.raw')], { input: 'label: dos\n2048,2048\n' });
  const { uri } = await served(at('disk.raw'), {
    socket: at('s'),
    ephemeral: true,
    partitions: true,
    volumes: true,
  });
  expect(await listed(uri)).toEqual(['disk.dd', 'disk.p1', expect.stringMatching(/^volumes\//)]);
  await qemuIo(uri.replace('///', '///disk.p1'), 'raw', 'write -P 9 0 1k');
  await qemuIo(uri, 'raw', 'read -P 9 1M 1k');
  expect((await attempt('nbdinfo', [uri.replace('///', '///disk.info')])).code).toBe(1);

  fs.mkdirSync(at('set'));
  for (const name of ['a', 'b']) await run('/usr/sbin/mkfs.fat', ['-C', at('set', `${name}.img`), 360]);
  const set = await served(at('set'), { socket: at('t'), allDisks: true });
  expect(await listed(set.uri)).toEqual(['a.img', 'b.img']);
  expectBytes(await copyOf(set.uri.replace('///', '///b.img')), fs.readFileSync(at('set/b.img')));
});

test('a guest boots from it and writes, and fio verifies what it wrote', async () => {
  const at = setUp();
  const disk = withGuest(Buffer.alloc(8 * MiB), [write(9, 'w'), print(9)]);
  fs.writeFileSync(at('guest.raw'), disk);
  const { uri, stop } = await served(at('guest.raw'), { socket: at('s'), overlay: at('top.qcow2') });
  expect(await boot(['-drive', `file=${uri},format=raw`])).toContain('w'.repeat(32));
  const work = '--rw=randwrite --bsrange=512-128k --iodepth=16 --offset=1m --size=3m --verify=crc32c';
  const jobs = '--numjobs=2 --offset_increment=3m --verify_state_save=0';
  await run('fio', ['--name=a', '--ioengine=nbd', `--uri=${uri}`, ...`${work} ${jobs}`.split(' ')]);
  await stop();
  await qemuIo(at('top.qcow2'), 'qcow2', `read -P ${'w'.charCodeAt(0)} ${9 * 512} 512`);
  await qemuImg('check', at('top.qcow2'));
});
