import { mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { describe, expect, test, vi } from 'vitest';
import { fromBytes, zeros } from '../../src/disk/compose.js';
import { isWritable } from '../../src/disk/disk.js';
import { uuidFrom } from '../../src/open/uuid.js';
import { silentLog } from '../../src/base/report.js';
import { MiB, TiB } from '../../src/base/units.js';
import { ideVmdkView, scsiVmdkView } from '../../src/exports/views/vmdk.js';
import { diskLike, expectBytes, noise, random, readRange } from '../support/data.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { mount } from '../support/mount.js';
import { qemuImg, qemuIo, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const UUID = '01234567-89ab-4cde-8f01-23456789abcd';
const OTHER_UUID = 'fedcba98-7654-4321-8fed-cba987654321';
const MODIFIED = 'aaaaaaaa-bbbb-4ccc-8ddd-eeeeeeeeeeee';

function show({ view = ideVmdkView, size = MiB, ...given } = {}) {
  const defaults = { name: 'a.vmdk', uuid: UUID, store: new Map(), log: silentLog };
  const context = { ...defaults, disk: given.disk ?? new MemoryDisk(Buffer.alloc(size)), ...given };
  const files = view(context);
  const [file, flat] = files.entries.map((entry) => entry.disk);
  return { ...context, files, file, flat, text: async () => (await readRange(file)).toString() };
}

/** Puts a view's files in a folder, and returns the descriptor's path. */
async function saved({ files }, at = scratch()) {
  for (const { name, disk } of files.entries) writeFileSync(at(name), await readRange(disk));
  return at(files.entries[0].name);
}

/** What VirtualBox demands of a descriptor that it opens without having to change it. Returns its values. */
function asVirtualBox(text) {
  const lines = text.split('\0')[0].split('\n');
  expect(lines[0]).toBe('# Disk DescriptorFile');
  const content = lines.filter((line) => line && !line.startsWith('#'));
  const kinds = content.map((line) =>
    /^RW \d+ FLAT "[^"/]+" 0$/.test(line) ? 'e' : /^ddb\.\S+ ?= ?"[^"]*"$/.test(line) ? 'd' : 'h',
  );
  expect(kinds.join('')).toMatch(/^h{5}ed+$/);
  const values = Object.fromEntries(content.map((line) => line.replaceAll('"', '').split(/ ?= ?/)));
  expect(values).toMatchObject({ version: '1', createType: 'monolithicFlat', parentCID: 'ffffffff' });
  for (const key of ['image', 'modification', 'parent', 'parentmodification'])
    expect(values[`ddb.uuid.${key}`]).toMatch(/^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/);
  for (const [key, most] of Object.entries({ cylinders: 2 ** 32, heads: 16, sectors: 63 })) {
    expect(Number(values[`ddb.geometry.${key}`])).toBeGreaterThan(0);
    expect(Number(values[`ddb.geometry.${key}`])).toBeLessThanOrEqual(most);
  }
  return values;
}

/** VirtualBox overwrites from the start, and then sets the length. */
async function rewrite(file, text) {
  await file.write(Buffer.from(text), 0);
  await file.resize(Buffer.byteLength(text));
}

const afterUse = (text) =>
  text
    .replace(/CID=\w+/, 'CID=c0ffee')
    .replace(/ddb.uuid.modification = .*/, `ddb.uuid.modification="${MODIFIED}"`)
    .replace(/(cylinders = )".*"/, '$1"1"')
    .replace('"ide"', '"buslogic"') + 'ddb.geometry.biosHeads="255"\nddb.comment="größe"\n';

describe('the computed files', () => {
  test.each([
    ['ide', ideVmdkView],
    ['lsilogic', scsiVmdkView],
  ])('an %s disk of odd size is read by QEMU and libvmdk', async (adapter, view) => {
    const at = scratch();
    const bytes = diskLike(MiB + 77);
    const shown = show({ view, disk: fromBytes(bytes) });
    expect(shown.files).toMatchObject({ scratch: true, data: { of: 'a.dd', offset: 0 } });
    expect([shown.file, shown.flat].some(isWritable)).toBe(false);
    expect(asVirtualBox(await shown.text())).toMatchObject({
      'ddb.adapterType': adapter,
      'ddb.uuid.image': UUID,
    });
    writeFileSync(at('raw'), bytes);
    await qemuImg('compare', '-F', 'raw', await saved(shown, at), at('raw'));
    expect(await run('vmdkinfo', [at('a.vmdk')])).toContain(`(${MiB + 512} bytes)`);
  });

  test.each([1, 8 * TiB])('a disk of %d bytes has a geometry', async (size) => {
    for (const view of [ideVmdkView, scsiVmdkView]) {
      const text = await show({ view, disk: zeros(size) }).text();
      asVirtualBox(text);
      expect(text).toContain(`RW ${Math.ceil(size / 512)} FLAT`);
    }
  });

  test.each([
    ['disk.dd', 'disk-flat.raw'],
    ['bare', 'bare.dd'],
    ['say "hi"\n\\|.vmdk', 'say _hi____.dd'],
    ['Größe 日本 #1.vmdk', 'Größe 日本 #1.dd'],
    ['parentFileNameHint.vmdk', 'parentFileName_int.dd'],
    ['é'.repeat(127), `${'é'.repeat(126)}.dd`],
  ])('the name %j', async (name, extent) => {
    const shown = show({ name, size: 4096 });
    expect(shown.files.entries.map((entry) => entry.name)).toEqual([name, extent]);
    expect(await qemuImg('info', await saved(shown))).toContain('(4096 bytes)');
  });

  test('the padding takes zeros, and refuses a write that it would lose', async () => {
    const { flat, disk } = show({ size: 1000 });
    await flat.write(Buffer.concat([noise(488)], 512), 512);
    await expect(flat.write(noise(512, 2), 512)).rejects.toMatchObject({ code: 'ENOSPC' });
    expectBytes(disk.bytes.subarray(512), noise(488));
  });
});

describe('changes to the descriptor', () => {
  async function used() {
    const first = show({ size: 4 * MiB });
    await rewrite(first.file, afterUse(await first.text()));
    return first;
  }
  const remount = async (changes) => asVirtualBox(await show({ size: 4 * MiB, ...changes }).text());
  const CHANGED = {
    CID: '00c0ffee',
    'ddb.uuid.image': UUID,
    'ddb.uuid.modification': MODIFIED,
    'ddb.geometry.cylinders': '1',
    'ddb.geometry.biosHeads': '255',
    'ddb.adapterType': 'buslogic',
    'ddb.comment': 'größe',
  };

  test('survive in a small store, and never reach the guest', async () => {
    const { store, disk } = await used();
    expect(await remount({ store })).toMatchObject(CHANGED);
    expect(store.get('vmdk').length).toBeLessThan(320);
    expectBytes(disk.bytes, Buffer.alloc(4 * MiB));
  });

  test('give way to another name, size, adapter or UUID', async () => {
    const { store } = await used();
    expect(await remount({ store, name: 'b.vmdk' })).toMatchObject(CHANGED);
    expect(await show({ store, name: 'b.vmdk' }).text()).toContain('RW 2048 FLAT "b.dd" 0');
    const fresh = { ...CHANGED, 'ddb.geometry.cylinders': '8' };
    delete fresh['ddb.geometry.biosHeads'];
    const grown = await remount({ store, size: 8 * MiB });
    expect(grown).toMatchObject({ ...fresh, 'ddb.geometry.cylinders': '16' });
    expect(grown['ddb.geometry.biosHeads']).toBeUndefined();
    expect(await remount({ store, view: scsiVmdkView })).toMatchObject({
      ...fresh,
      'ddb.adapterType': 'lsilogic',
    });
    const renamed = {
      'ddb.uuid.image': OTHER_UUID,
      'ddb.uuid.modification': uuidFrom(OTHER_UUID, undefined),
    };
    expect(await remount({ store, uuid: OTHER_UUID })).toMatchObject({ ...CHANGED, ...renamed });
  });

  test('can remove a key, but not one that VirtualBox needs', async () => {
    const { store, file, text } = await used();
    await rewrite(file, (await text()).replace(/ddb\.(comment|uuid).*\n/g, ''));
    const values = await remount({ store });
    expect(values['ddb.comment']).toBeUndefined();
    expect(values['ddb.uuid.modification']).toBe(MODIFIED);
  });

  test('leave a usable descriptor wherever a rewrite is cut off', async () => {
    const next = random(5);
    for (let turn = 0; turn < 12; turn++) {
      const { store, file, text } = await used();
      const wanted = (await text()).replace('c0ffee', turn % 4 < 2 ? 'd' : 'deadbeef').replace('größe', 'x');
      const bytes = Buffer.from(wanted);
      if (turn % 2) await file.resize(0);
      for (let at = 0; at < bytes.length;) {
        const piece = bytes.subarray(at, at + 1 + next(90));
        await file.write(piece, at);
        at += piece.length;
        const values = await remount({ store, disk: zeros(4 * MiB) });
        expect(values).toMatchObject({ 'ddb.uuid.image': UUID, 'ddb.uuid.modification': MODIFIED });
      }
      await file.resize(bytes.length);
      expect(await text()).toBe(wanted);
      const expected = await remount({ store: await storeAfter(wanted) });
      expect(await remount({ store })).toEqual(expected);
    }
  });

  async function storeAfter(text) {
    const { store, file } = show({ size: 4 * MiB });
    await rewrite(file, text);
    return store;
  }

  test('that cannot be stored fail, and change nothing', async () => {
    const { file, text, store } = show();
    const before = await text();
    await expect(file.resize(MiB)).rejects.toMatchObject({ code: 'EFBIG' });
    const long = `${before}ddb.comment = "${'x'.repeat(5000)}"\n`;
    await expect(rewrite(file, long)).rejects.toMatchObject({ code: 'ENOSPC' });
    store.set = () => Promise.reject(new Error('full'));
    await expect(rewrite(file, afterUse(before))).rejects.toThrow('full');
    expect(await text()).toBe(before);
  });

  test.each(['{"version":2,"changes":{"CID":"00000001"}}', 'null', '\xff'])(
    'stored as %j are ignored with a warning',
    async (stored) => {
      const log = { ...silentLog, warn: vi.fn() };
      const { text } = show({ log, store: new Map([['vmdk', Buffer.from(stored)]]) });
      expect(await text()).toBe(await show().text());
      expect(log.warn).toHaveBeenCalledOnce();
    },
  );
});

describe('through a mount', () => {
  test('QEMU, VirtualBox and VMware write, and a remount shows it', async () => {
    const at = scratch();
    const bytes = diskLike(2 * MiB);
    writeFileSync(at('a.raw'), bytes);
    const args = ['--out', 'vmdks', '--overlay', at('a.qcow2'), '--name', 'a.vmdk', at('a.raw')];
    const first = await mount(args, at('mnt'));
    const path = first.path('a.vmdk');
    const values = () => asVirtualBox(readFileSync(path, 'utf8'));
    const fresh = values();

    mkdirSync(`${path}.lck`);
    writeFileSync(`${path}.lck/E1.lck`, 'owner');
    renameSync(`${path}.lck/E1.lck`, `${path}.lck/M1.lck`);
    expect(readFileSync(`${path}.lck/M1.lck`, 'utf8')).toBe('owner');
    rmSync(`${path}.lck`, { recursive: true });

    const text = afterUse(readFileSync(path, 'utf8')).replace('c0ffee', fresh.CID);
    const handle = await open(path, 'r+');
    await handle.write(text, 0);
    await handle.truncate(Buffer.byteLength(text));
    await handle.close();
    await qemuIo(path, 'vmdk', 'write -P 7 1M 4k');
    const written = values();
    expect(written.CID).not.toBe(fresh.CID);
    await first.unmount();

    writeFileSync(at('expected'), bytes.fill(7, MiB, MiB + 4096));
    await qemuImg('check', at('a.qcow2'));
    await qemuImg('compare', '-F', 'raw', at('a.qcow2'), at('expected'));
    await mount(args, at('mnt'));
    expect(values()).toEqual({ ...written, CID: written.CID.padStart(8, '0') });
    expect(values()).toMatchObject({ 'ddb.uuid.image': fresh['ddb.uuid.image'], 'ddb.comment': 'größe' });
    await qemuImg('compare', '-F', 'raw', path, at('expected'));
    expect(await run('vmdkinfo', [path])).toContain(`(${2 * MiB} bytes)`);
  });

  test('the end of 8 TiB takes a write', async () => {
    const at = scratch();
    await qemuImg('create', '-f', 'qcow2', at('a.qcow2'), '8T');
    const { path, unmount } = await mount(['--out', 'vmdk', '--writable', at('a.qcow2')], at('mnt'));
    expect(await run('vmdkinfo', [path('a.vmdk')])).toContain(`(${8 * TiB} bytes)`);
    await qemuIo(path('a.vmdk'), 'vmdk', `write -P 3 ${8 * TiB - 512} 512`);
    await unmount();
    await qemuIo(at('a.qcow2'), 'qcow2', `read -P 3 ${8 * TiB - 512} 512`);
  });

  test("the names and the extent's line are xmount's", async () => {
    const at = scratch();
    writeFileSync(at('a.b.raw'), noise(MiB));
    mkdirSync(at('theirs'));
    await run('xmount', ['--in', 'raw', at('a.b.raw'), '--out', 'vmdk', at('theirs')]);
    const { path } = await mount(['--out', 'vmdk', at('a.b.raw')], at('ours'));
    const extentIn = (file) => /^RW .*/m.exec(readFileSync(file, 'utf8'))[0];
    expect(extentIn(path('a.b.vmdk'))).toBe(extentIn(at('theirs', 'a.b.vmdk')));
    await qemuImg('compare', path('a.b.vmdk'), at('theirs', 'a.b.vmdk'));
  });
});
