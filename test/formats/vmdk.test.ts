import {
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  truncateSync,
  writeFileSync,
  utimesSync,
} from 'node:fs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { silentLog } from '../../src/base/report.js';
import { GiB, KiB, MiB, TiB } from '../../src/base/units.js';
import { openLayer } from '../../src/open/layer.js';
import { namedTarget } from '../../src/open/target.js';
import { Session } from '../../src/open/session.js';
import { diskLike, expectBytes, expectDisk, expectImage, noise, random, readRange } from '../support/data.js';
import { attempt, qemuImg, qemuIo } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { cowd, descriptor, seSparse, stream } from './vmdk-builders.js';

function open(path, options = {}) {
  const session = new Session(options);
  onTestFinished(() => session.close());
  return openLayer(session, namedTarget(session, path, options));
}

/** A scratch folder with these files in it. */
function folder(files = {}) {
  const at = scratch();
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(at(name, '..'), { recursive: true });
    writeFileSync(at(name), content);
  }
  return at;
}

/** Checks our reading, and that QEMU reads the same exactly if we say that it does. */
async function expectVmdk(path, bytes, { qemuIncompatible = false } = {}) {
  const layer = await open(path);
  await expectDisk(layer.disk, bytes);
  const { code } = await attempt('qemu-img', ['convert', '-f', 'vmdk', path, `${path}.out`]);
  expect(code === 0 && readFileSync(`${path}.out`).equals(bytes), 'QEMU agrees').toBe(!qemuIncompatible);
  expect(Boolean(layer.qemuIncompatible), 'qemuIncompatible').toBe(qemuIncompatible);
  return layer;
}

async function dataBytes(disk) {
  let sum = 0;
  for await (const { kind, length } of disk.extents(0, disk.size)) if (kind === 'data') sum += length;
  return sum;
}

const BYTES = diskLike(2 * MiB + 3 * 512);
noise(2000).copy(BYTES, BYTES.length - 2000);
const SMALL = noise(4096);
const flat = (name = 'f.bin', more = {}) => descriptor('monolithicFlat', [`RW 8 FLAT "${name}" 0`], more);
const create = (path, options, ...rest) => qemuImg('create', '-f', 'vmdk', '-o', options, path, ...rest);

describe('what qemu-img writes', () => {
  const SPLIT = ['twoGbMaxExtentSparse', 'twoGbMaxExtentFlat'];

  test.each(['monolithicSparse', 'monolithicFlat', 'streamOptimized', ...SPLIT])('%s', async (variant) => {
    const at = folder({ raw: BYTES });
    await qemuImg(
      'convert',
      '-f',
      'raw',
      '-O',
      'vmdk',
      '-o',
      `subformat=${variant}`,
      at('raw'),
      at('a.vmdk'),
    );
    const layer = await expectVmdk(at('a.vmdk'), BYTES);
    expect(layer).toMatchObject({ variant, blockSize: variant.endsWith('Flat') ? undefined : 64 * KiB });
    expect(layer.facts).toContainEqual(['Adapter', 'ide']);
  });

  test.each(SPLIT)('%s across extents, whose pieces point to their descriptor', async (variant) => {
    const at = scratch();
    await create(at('a.vmdk'), `subformat=${variant}`, '5G');
    await qemuIo(at('a.vmdk'), 'vmdk', `write -P 7 ${4 * GiB - 1024} 2048`);
    const { disk } = await open(at('a.vmdk'));
    expectBytes(await readRange(disk, 4 * GiB - 2048, 4096), Buffer.alloc(4096).fill(7, 1024, 3072));
    expect(await dataBytes(disk)).toBeLessThan(16 * MiB);
    const piece = at(variant.endsWith('Flat') ? 'a-f002.vmdk' : 'a-s002.vmdk');
    renameSync(at('a.vmdk'), at('other.vmdk'));
    await expect(open(piece)).rejects.toThrow('open other.vmdk instead');
    rmSync(piece);
    await expect(open(at('other.vmdk'))).rejects.toThrow(/its extent a-.002.vmdk is missing/);
  });

  test('a renamed chain with zeroed grains, until the parent changes', async () => {
    const at = folder({ raw: BYTES });
    await qemuImg('convert', '-f', 'raw', '-O', 'vmdk', at('raw'), at('old.vmdk'));
    renameSync(at('old.vmdk'), at('base.vmdk'));
    await create(at('mid.vmdk'), 'backing_file=base.vmdk,backing_fmt=vmdk,zeroed_grain=on', '3M');
    await qemuIo(at('mid.vmdk'), 'vmdk', 'write -z 0 128k', 'write -P 1 200k 1k');
    await create(at('top.vmdk'), 'backing_file=mid.vmdk,backing_fmt=vmdk,subformat=twoGbMaxExtentSparse');
    await qemuIo(at('top.vmdk'), 'vmdk', 'write -P 2 100k 512');
    const expected = Buffer.concat([BYTES], 3 * MiB).fill(0, 0, 128 * KiB);
    expected.fill(1, 200 * KiB, 201 * KiB).fill(2, 100 * KiB, 100 * KiB + 512);
    const top = await expectVmdk(at('top.vmdk'), expected);
    expect(top.backing).toEqual({ name: 'mid.vmdk', format: 'vmdk' });
    const base = readFileSync(at('base.vmdk'), 'latin1');
    writeFileSync(
      at('base.vmdk'),
      base.replace(/(?<=CID=)\w+/, (cid) => '1'.repeat(cid.length)),
      'latin1',
    );
    await expect(open(at('top.vmdk'))).rejects.toThrow(/base.vmdk is not its parent: its CID is 0*1+, not/);
  });

  test('the end of a disk of 1 TiB', async () => {
    const at = scratch();
    await create(at('a.vmdk'), 'subformat=monolithicSparse', '1T');
    await qemuIo(at('a.vmdk'), 'vmdk', `write -P 9 ${TiB - 512} 512`);
    const { disk } = await open(at('a.vmdk'));
    expectBytes(await readRange(disk, TiB - 1024), Buffer.alloc(1024).fill(9, 512));
  });
});

describe('streams', () => {
  test.each([
    ['a short last grain', {}],
    ['a padded last grain', { wholeLast: true }],
    ['several tables', { grain: 1024 }],
  ])('with a footer and %s', async (_, shape) => {
    await expectVmdk(folder({ a: stream(BYTES, shape) })('a'), BYTES);
  });

  test.each([
    ['padding after the end', Buffer.concat([stream(BYTES), Buffer.alloc(5120)])],
    ['a capacity that is rounded up', stream(BYTES, { roundUp: true, wholeLast: true })],
  ])('with %s', async (_, content) => {
    await expectVmdk(folder({ a: content })('a'), BYTES, { qemuIncompatible: true });
  });

  test('a grain that is damaged or misplaced fails alone, or is zeros on request', async () => {
    const bytes = noise(3 * 64 * KiB);
    for (const [damage, message] of [
      [3 * 512 + 100, 'zlib block is damaged'],
      [3 * 512, 'its marker is for sector 1, not 0'],
    ]) {
      const content = stream(bytes);
      content[damage] ^= 1;
      const path = folder({ a: content })('a');
      const { disk } = await open(path);
      await expect(readRange(disk)).rejects.toThrow(message);
      expectBytes(await readRange(disk, 64 * KiB), bytes.subarray(64 * KiB));
      await expectDisk(
        (await open(path, { onCorrupt: 'zero' })).disk,
        Buffer.from(bytes).fill(0, 0, 64 * KiB),
      );
    }
  });
});

describe('ESXi', () => {
  const base = diskLike(17 * MiB, 2);
  const changed = noise(base.length, 3);
  const count = base.length / 512;
  const snapshot = (type, delta) =>
    folder({
      'a.vmdk': descriptor('vmfs', [`RW ${count} VMFS "a-flat.vmdk"`]),
      'a-flat.vmdk': base,
      'b.vmdk': descriptor(type, [`RW ${count} ${type.toUpperCase()} "b-delta.vmdk"`], {
        cid: 'bbbb0002',
        parentCid: 'aaaa0001',
        hint: 'a.vmdk',
      }),
      'b-delta.vmdk': delta,
    });

  test('a VMFS sparse delta on a VMFS flat disk', async () => {
    const holds = (sector) => sector % 1000 < 13 && (sector < 5000 || sector > 20_000);
    const expected = Buffer.from(base);
    for (let at = 0; at < base.length; at += 512)
      if (holds(at / 512)) changed.copy(expected, at, at, at + 512);
    const at = snapshot('vmfsSparse', cowd(changed, holds));
    await expectVmdk(at('b.vmdk'), expected);
    await expect(open(at('b-delta.vmdk'))).rejects.toThrow('open b.vmdk instead');
    await expect(open(at('a-flat.vmdk'), { format: 'vmdk' })).rejects.toThrow('open a.vmdk instead');
  });

  test('a seSparse delta with every kind of grain', async () => {
    const next = random(4);
    const states = Array.from({ length: base.length / 4096 }, () => next(4));
    const expected = Buffer.concat(
      states.map((state, grain) =>
        state % 3 ? Buffer.alloc(4096) : (state ? changed : base).subarray(grain * 4096, grain * 4096 + 4096),
      ),
    );
    const delta = seSparse(changed, (grain) => states[grain], { firstGrain: 4000 });
    await expectVmdk(snapshot('seSparse', delta)('b.vmdk'), expected);
  });

  test('a seSparse journal that is pending is refused', async () => {
    const at = snapshot(
      'seSparse',
      seSparse(changed, () => 0, { dirty: 1 }),
    );
    await expect(open(at('b.vmdk'))).rejects.toThrow('extent b-delta.vmdk: the seSparse journal');
  });
});

describe('descriptors as they are saved', () => {
  const declaring = (encoding, name) => flat(name).replace('CID', `encoding="${encoding}"\nCID`);

  test.each([
    ['CRLF', false, flat().replaceAll('\n', '\r\n')],
    ['CR', true, flat().replaceAll('\n', '\r')],
    ['a BOM', false, `\ufeff${flat()}`],
    ['UTF-16', true, Buffer.from(`\ufeff${flat()}`, 'utf16le')],
    ['NUL padding over old text', false, `${flat()}\0\0RW 8 FLAT "gone" 0\n\0`],
    ['no heading or last newline', false, flat().replace(/.*\n/, '').trimEnd()],
    ['lower case', true, flat().toLowerCase()],
    ['upper case', true, flat().toUpperCase()],
    ['spaces and tabs', true, flat().replaceAll('=', ' = ').replace('RW 8 ', ' RW\t8  ')],
    ['no offset', true, flat().replace('" 0', '"')],
    ['RDONLY', true, flat().replace('RW', 'RDONLY')],
    ['a Windows path', true, flat('C:\\Virtual Machines\\f.bin')],
    ['a datastore path', true, flat('/vmfs/volumes/store/vm/f.bin')],
    ['a relative Windows path', true, flat('.\\sub\\f.bin'), 'sub/f.bin'],
    ['UTF-8', false, declaring('UTF-8', 'Größe  #1.bin'), 'Größe  #1.bin'],
    [
      'windows-1252',
      true,
      Buffer.from(declaring('windows-1252', 'Gr\xf6\xdfe \x80.bin'), 'latin1'),
      'Größe €.bin',
    ],
    ['an undeclared code page', true, Buffer.from(flat('Größe.bin'), 'latin1'), 'Größe.bin'],
    ['Shift_JIS', true, Buffer.from(declaring('Shift_JIS', '\x95\x5c.bin'), 'latin1'), '表.bin'],
    [
      'a line in another encoding',
      false,
      Buffer.concat([Buffer.from(flat('ö')), Buffer.from('# \xe9\n', 'latin1')]),
      'ö',
    ],
    ['decomposed letters', true, flat('e\u0301.bin'), 'é.bin'],
  ])('%s', async (_, qemuIncompatible, text, name = 'f.bin') => {
    await expectVmdk(folder({ d: text, [name]: SMALL })('d'), SMALL, { qemuIncompatible });
  });

  test('ZERO extents hide the parent, and flat ones have offsets', async () => {
    const extents = ['RW 2 FLAT "f.bin" 6', 'RW 3 ZERO', 'RW 3 FLAT "f.bin" 0'];
    const text = descriptor('custom', extents, { parentCid: 'AAAA0001', hint: 'p' });
    const expected = Buffer.concat([SMALL.subarray(3072), Buffer.alloc(1536), SMALL.subarray(0, 1536)]);
    await expectVmdk(folder({ d: text, p: flat(), 'f.bin': SMALL })('d'), expected, {
      qemuIncompatible: true,
    });
  });

  test('two thousand extents', async () => {
    const bytes = noise(2000 * 512);
    const names = Array.from({ length: 2000 }, (_, index) => `e${index}`);
    const files = names.map((name, index) => [name, bytes.subarray(index * 512, index * 512 + 512)]);
    const text = descriptor(
      'twoGbMaxExtentFlat',
      names.map((name) => `RW 1 FLAT "${name}" 0`),
    );
    const { disk } = await open(folder({ d: text, ...Object.fromEntries(files) })('d'));
    expectBytes(await readRange(disk), bytes);
  });
});

describe('parents', () => {
  const delta = (more) => descriptor('vmfsSparse', ['RW 8 VMFSSPARSE "delta"'], { cid: 'b', ...more });
  const EMPTY = cowd(SMALL, () => false);

  test.each([
    ['C:\\VMs\\Old\\P.VMDK', 'vm/p.vmdk'],
    ['/vmfs/volumes/1234/old/p.vmdk', 'vm/p.vmdk'],
    ['..\\base\\p.vmdk', 'base/p.vmdk'],
    ['D:\\VMs\\base\\d.vmdk', 'base/d.vmdk'],
  ])('%s is found as %s', async (hint, place) => {
    const text = delta({ parentCid: 'aaaa0001', hint });
    const at = folder({
      'vm/d.vmdk': text,
      'vm/delta': EMPTY,
      [place]: flat(),
      [`${place}/../f.bin`]: SMALL,
    });
    await expectVmdk(at('vm/d.vmdk'), SMALL, { qemuIncompatible: true });
  });

  test("VirtualBox's is found by its UUID, and one that has moved by --parent", async () => {
    const uuid = '01234567-89ab-4cde-8f01-23456789abcd';
    const at = folder({
      'Snapshots/d.vmdk': delta({ ddb: [`ddb.uuid.parent="${uuid}"`] }),
      'Snapshots/delta': EMPTY,
      'a.vmdk': flat('none'),
      'p.vmdk': flat('f.bin', { ddb: [`ddb.uuid.image="${uuid}"`] }),
      'f.bin': SMALL,
    });
    await expectVmdk(at('Snapshots/d.vmdk'), SMALL, { qemuIncompatible: true });
    renameSync(at('p.vmdk'), at('moved'));
    await expect(open(at('Snapshots/d.vmdk'))).rejects.toThrow(`its parent with the UUID ${uuid} is missing`);
    await expectDisk((await open(at('Snapshots/d.vmdk'), { parent: [at('moved')] })).disk, SMALL);
  });

  test("VirtualBox's is refused if it was used on its own after the snapshot", async () => {
    const [uuid, before, now] = ['a', 'b', 'c'].map((digit) => `01234567-89ab-4cde-8f01-23456789abc${digit}`);
    const at = folder({
      'd.vmdk': delta({ ddb: [`ddb.uuid.parent="${uuid}"`, `ddb.uuid.parentmodification="${before}"`] }),
      delta: EMPTY,
      'p.vmdk': flat('f.bin', { ddb: [`ddb.uuid.image="${uuid}"`, `ddb.uuid.modification="${now}"`] }),
      'f.bin': SMALL,
    });
    await expectImage(at('d.vmdk'), SMALL);
    for (const name of ['d.vmdk', 'delta']) utimesSync(at(name), 1e9, 1e9);
    await expect(expectImage(at('d.vmdk'), SMALL)).rejects.toThrow('since this snapshot was last used');
  });

  test.each([
    [{ parentCid: '1', hint: 'gone.vmdk' }, 'its parent gone.vmdk is missing'],
    [{ parentCid: '1' }, 'its parent with the CID 00000001 is missing'],
    [{ parentCid: 'b', hint: 'd' }, 'loop'],
    [{ parentCid: 'xyz' }, 'the parentCID is invalid'],
  ])('%j is refused', async (link, message) => {
    await expect(open(folder({ d: delta(link), delta: EMPTY })('d'))).rejects.toThrow(message);
  });
});

describe('bad input', () => {
  const patched = (offset, value) => {
    const content = stream(SMALL);
    for (const header of [0, content.length - 1024]) content.writeUInt32LE(value, header + offset);
    return content;
  };

  test.each(
    [
      [descriptor('vmfs', []), 'lists no extents'],
      [flat().replace('RW 8', 'RW -8'), 'makes no sense: RW -8'],
      [flat().replace('RW', 'RX'), 'makes no sense: RX 8'],
      [flat().replace('RW 8', `RW ${'9'.repeat(30)}`), 'impossibly large'],
      [flat().replace('FLAT', 'VMFSRDM'), 'its data is on a device'],
      [flat().replace('FLAT', 'SPARSE'), 'extent f.bin: it is no sparse extent'],
      [`${flat()}encryption.keySafe = "vmware:key"\n`, 'encrypted'],
      [flat('../outside'), "outside the image's folder"],
      [flat('..\\outside'), "outside the image's folder"],
      [descriptor('custom', Array(65_537).fill('RW 1 ZERO')), 'more than 65536 extents'],
      [flat() + '#'.repeat(4 * MiB), 'the descriptor is longer'],
      [stream(SMALL).subarray(0, -1024), 'no footer'],
      [patched(4, 9), 'version 9'],
      [patched(20, 0), 'grain size'],
      [patched(20, 2 ** 20), 'grain size'],
      [patched(44, 2 ** 30), 'grain tables have an invalid size'],
      [patched(16, 100), 'grain directory lies past the end'],
      [patched(73, 0x0a200a0d), 'transferred as text'],
    ].map((row) => row.reverse()),
  )('%s', async (message, content) => {
    const at = folder({ 'vm/d': content, 'vm/f.bin': SMALL, outside: SMALL });
    await expect(open(at('vm/d'))).rejects.toThrow(message);
  });

  test('what a truncated or barred extent lacks fails, and the rest reads', async () => {
    const text = descriptor('custom', ['NOACCESS 1 FLAT "none" 0', 'RW 9 FLAT "f.bin" 0']);
    const log = { ...silentLog, warn: vi.fn() };
    const at = folder({ d: text, 'f.bin': SMALL, raw: BYTES });
    const { disk } = await open(at('d'), { log });
    expect(log.warn.mock.calls[0][1]).toContain('f.bin is too short');
    expectBytes(await readRange(disk, 512, 4096), SMALL);
    await expect(readRange(disk, 0, 512)).rejects.toThrow('NOACCESS');
    await expect(readRange(disk, 512)).rejects.toThrow('truncated');
    expect(await dataBytes(disk)).toBe(disk.size);
    await qemuImg('convert', '-f', 'raw', '-O', 'vmdk', at('raw'), at('a.vmdk'));
    truncateSync(at('a.vmdk'), 200 * KiB);
    await expect(readRange((await open(at('a.vmdk'))).disk)).rejects.toThrow('truncated');
  });
});
