// VirtualBox boots from the views and changes them. qemu-img judges what is left in the overlay.
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { MiB, SECTOR } from '../../src/base/units.js';
import { awaitPowerButton, print, printChs, trim, withGuest, write } from '../boot/scripted-guest.js';
import { put } from '../support/containers.js';
import { expectBytes, expectImage as expectOpens, noise } from '../support/data.js';
import { mount } from '../support/mount.js';
import { nginx } from '../support/nginx.js';
import { fixedVhd, numberedDisk } from '../support/old-disk.js';
import { qemuImg, vdmountOk } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { BLOCK, fill, filled, labelledDisk, lines, setUp } from '../virtualbox/disks.js';
import { skipWithoutVirtualBox, virtualBox } from '../virtualbox/installation.js';

skipWithoutVirtualBox();

// No multiple of a cluster, a VDI block or a cylinder.
const SIZE = 8 * MiB + 37 * SECTOR;
const LAST = SIZE / SECTOR - 1;
const NOTE = BLOCK + 3;
const FORMATS = ['vdi', 'vhd', 'vmdk'];
const CACHES = ['on', 'off'];

/** A guest that shows its last sector and its note, and then overwrites both. */
const noteTaker = (...more) =>
  setUp(labelledDisk(SIZE), [print(LAST), print(NOTE), write(LAST, 'L'), write(NOTE, 'N'), ...more]);
const FIRST_BOOT = lines(`sector ${LAST}`, `sector ${NOTE}`);
const LATER_BOOT = lines(filled('L'), filled('N'));
const withNotes = (disk) => fill(fill(Buffer.from(disk), LAST, 1, 'L'), NOTE, 1, 'N');

describe.each(CACHES)('with the host cache %s', (cache) => {
  test.each([
    ['vdi', 'ide', 'native-shim'],
    ['vdi', 'sata', 'native-shim'],
    ['vdi', 'sata', 'fuse-native'],
    ['vhd', 'ide', 'native-shim'],
    ['vhd', 'sata', 'fuse-native'],
    ['vmdk', 'ide', 'fuse-native'],
    ['vmdk', 'sata', 'native-shim'],
    ['vmdks', 'scsi', 'native-shim'],
  ])('a write to the %s view on %s through %s is there at the next mount', async (view, bus, transport) => {
    const { at, box, model, mountView, expectOverlay } = await noteTaker();
    let mounted = await mountView(view, '--transport', transport);
    const pc = await box.create('pc', mounted.path(`pc.${view.replace(/s$/, '')}`), { bus, cache });
    expect(await pc.boot()).toBe(FIRST_BOOT);
    await mounted.unmount();
    await expectOverlay(withNotes(model));

    await box.stopService();
    mounted = await mountView(view, '--transport', transport);
    expect(await pc.boot()).toBe(LATER_BOOT);
    await mounted.unmount();
    await expectOverlay(withNotes(model));
    expectBytes(readFileSync(at('pc.raw')), model, 'the base');
  });

  test.each([
    ['ide', 'native-shim'],
    ['sata', 'native-shim'],
    ['sata', 'fuse-native'],
  ])('a guest on %s discards blocks of the VDI view through %s', async (bus, transport) => {
    // Block 4 has data only in its first eight sectors, so a TRIM of those frees all of it.
    const disk = fill(labelledDisk(SIZE), 4 * BLOCK + 8, BLOCK - 8);
    const { box, model, overlay, mountView, expectImage, expectOverlay } = await setUp(disk, [
      ...[write(2 * BLOCK, 'A'), trim(bus, 2 * BLOCK, BLOCK), print(2 * BLOCK), print(LAST)],
      ...[trim(bus, 4 * BLOCK, 8), print(4 * BLOCK), print(7 * BLOCK)],
      ...[write(LAST, 'L'), write(7 * BLOCK + 1, 'M'), trim(bus, 5 * BLOCK, 2 * BLOCK)],
      ...[write(5 * BLOCK + 9, 'F'), print(5 * BLOCK + 9), print(5 * BLOCK + 10), print(7 * BLOCK + 1)],
    ]);
    fill(fill(model, 2 * BLOCK, BLOCK), 4 * BLOCK, 3 * BLOCK);
    fill(fill(fill(model, LAST, 1, 'L'), 7 * BLOCK + 1, 1, 'M'), 5 * BLOCK + 9, 1, 'F');
    const output = (last) => lines('', last, '', `sector ${7 * BLOCK}`, filled('F'), '', filled('M'));

    let mounted = await mountView('vdi', '--transport', transport);
    const view = mounted.path('pc.vdi');
    const length = statSync(view).size;
    const pc = await box.create('pc', view, { bus, cache, attach: ['--discard', 'on'] });
    expect(await pc.boot()).toBe(output(`sector ${LAST}`));
    expect(statSync(view).size).toBeLessThan(length);
    await expectImage(view, 'vdi');
    // The second boot starts from the rearranged map, and the third from the plain one.
    expect(await pc.boot()).toBe(output(filled('L')));
    await mounted.unmount();
    await expectOverlay();
    mounted = await mountView('vdi', '--transport', transport);
    expect(await pc.boot()).toBe(output(filled('L')));
    await mounted.unmount();
    await expectOverlay();
    expect(await dataIn(overlay)).toBeLessThanOrEqual(3 * 65536);
  });

  test.each(['vhd', 'vmdk'])('a TRIM fails on the %s view, and does no harm', async (view) => {
    const { box, model, mountView, expectOverlay } = await noteTaker(trim('sata', 2 * BLOCK, BLOCK));
    const mounted = await mountView(view);
    const attach = ['--discard', 'on'];
    const pc = await box.create('pc', mounted.path(`pc.${view}`), { bus: 'sata', cache, attach });
    expect(await pc.boot()).toBe(FIRST_BOOT + lines('disk error'));
    await mounted.unmount();
    await expectOverlay(withNotes(model));
  });
});

test.each(CACHES)(
  'a TRIM fetches only the blocks that it covers in part, with the host cache %s',
  async (cache) => {
    const steps = [trim('sata', 8 * BLOCK + 8, 24 * BLOCK), write(12 * BLOCK, 'A'), write(13 * BLOCK, 'B')];
    steps.push(trim('sata', 40 * BLOCK, 24 * BLOCK), print(12 * BLOCK), print(13 * BLOCK), print(36 * BLOCK));
    const { at, box, model, overlay, expectImage, expectOverlay } = await setUp(
      labelledDisk(64 * MiB),
      steps,
    );
    fill(fill(model, 9 * BLOCK, 23 * BLOCK), 40 * BLOCK, 24 * BLOCK);
    fill(fill(model, 12 * BLOCK, 1, 'A'), 13 * BLOCK, 1, 'B');
    const server = await nginx(at());
    const fetched = () => server.requests().reduce((sum, { bytes }) => sum + bytes, 0);
    const args = ['--read-around', 0, '--out', 'vdi', '--overlay', overlay, server.url('pc.raw')];
    const mounted = await mount(args, at('mnt'));
    const view = mounted.path('pc.vdi');
    const pc = await box.create('pc', view, { bus: 'sata', cache, attach: ['--discard', 'on'] });
    const before = fetched();
    const output = lines(filled('A'), filled('B'), `sector ${36 * BLOCK}`);
    expect(await pc.boot()).toBe(output);
    // Of 48 MiB, two blocks are trimmed in part. The rest is the guest's own reading, and what is read ahead of it.
    expect(fetched() - before).toBeLessThan(8 * MiB);
    // VirtualBox may zero the trimmed part of a block, or leave it.
    await qemuImg('convert', view, at('trimmed.raw'));
    const seen = readFileSync(at('trimmed.raw'));
    for (const [from, to] of [
      [8 * BLOCK + 8, 9 * BLOCK],
      [32 * BLOCK, 32 * BLOCK + 8],
    ])
      seen.copy(model, from * SECTOR, from * SECTOR, to * SECTOR);
    expectBytes(seen, model);

    await pc.snapshot('take', 'clean');
    expect(await pc.boot()).toBe(output);
    await pc.snapshot('delete', 'clean');
    await box.manage('modifymedium', 'disk', view, '--compact');
    expect(statSync(view).size).toBe((1 + 64 - 23 - 24 + 2) * MiB);
    expect(await pc.boot()).toBe(output);
    await expectImage(view, 'vdi');
    await mounted.unmount();
    await qemuImg('rebase', '-u', '-b', at('pc.raw'), '-F', 'raw', overlay);
    await expectOverlay();
  },
);

test('an overlay beneath a multiattach disk refuses a replaced image', async () => {
  const { at, box, model, mountView, expectOverlay } = await noteTaker();
  const mounted = await mountView('vdi');
  const pc = await box.create('pc', mounted.path('pc.vdi'), { attach: ['--mtype', 'multiattach'] });
  expect([await pc.boot(), await pc.boot()]).toEqual([FIRST_BOOT, LATER_BOOT]);
  await mounted.unmount();
  await expectOverlay(model);
  put(at('pc.raw'), noise(SIZE, 2));
  await expect(mountView('vdi')).rejects.toThrow('other content');
});

/** How many bytes of data an overlay itself stores. */
async function dataIn(overlay) {
  const extents = JSON.parse(await qemuImg('map', '--output=json', overlay));
  return extents.reduce((sum, { depth, data, length }) => sum + (depth === 0 && data ? length : 0), 0);
}

test('the VDI view is compacted, and takes writes afterwards', async () => {
  const { box, model, overlay, mountView, expectImage, expectOverlay } = await setUp(
    fill(fill(labelledDisk(SIZE), BLOCK, BLOCK), 3 * BLOCK, 2 * BLOCK),
    [print(LAST), print(NOTE), write(LAST, 'L'), write(NOTE, 'N')],
  );
  const mounted = await mountView('vdi');
  const view = mounted.path('pc.vdi');
  const length = statSync(view).size;
  const pc = await box.create('pc', view);
  await box.manage('modifymedium', 'disk', view, '--compact');
  expect(statSync(view).size).toBe(length - 3 * MiB);
  await expectImage(view, 'vdi');
  expect(await pc.boot()).toBe(lines(`sector ${LAST}`, ''));
  expect(await pc.boot()).toBe(LATER_BOOT);
  await mounted.unmount();
  await expectOverlay(withNotes(model));
  expect(await dataIn(overlay)).toBeLessThanOrEqual(2 * 65536);
});

describe.each(FORMATS)('the %s view', (view) => {
  test('takes the merge of a snapshot', async () => {
    const { box, model, mountView, expectOverlay } = await noteTaker();
    let mounted = await mountView(view);
    const pc = await box.create('pc', mounted.path(`pc.${view}`));
    await pc.snapshot('take', 'clean');
    expect(await pc.boot()).toBe(FIRST_BOOT);
    await mounted.unmount();
    await expectOverlay(model);

    mounted = await mountView(view);
    await pc.snapshot('delete', 'clean');
    await mounted.unmount();
    await expectOverlay(withNotes(model));
    await mountView(view);
    expect(await pc.boot()).toBe(LATER_BOOT);
  });

  test('takes the merge of a snapshot while the machine runs', async () => {
    const { box, model, mountView, expectOverlay } = await noteTaker(print(NOTE), awaitPowerButton());
    const mounted = await mountView(view);
    const pc = await box.create('pc', mounted.path(`pc.${view}`), { bus: 'sata', cache: 'off' });
    await pc.snapshot('take', 'clean');
    await pc.start();
    await pc.prints(filled('N'));
    await pc.snapshot('delete', 'clean');
    await pc.control('acpipowerbutton');
    await pc.stopped();
    await mounted.unmount();
    await expectOverlay(withNotes(model));
  });

  test.each([
    ['immutable', FIRST_BOOT],
    ['multiattach', LATER_BOOT],
  ])('of a read-only mount serves two machines at once as %s', async (type, secondBoot) => {
    const { at, box } = await noteTaker(print(3), awaitPowerButton());
    const machines = [];
    for (const expected of [FIRST_BOOT, secondBoot]) {
      const mounted = await mount(['--out', view, at('pc.raw')], at('mnt'));
      for (const name of ['one', 'two'].slice(machines.length))
        machines.push(await box.create(name, mounted.path(`pc.${view}`), { attach: ['--mtype', type] }));
      for (const pc of machines) await pc.start().then(() => pc.prints('sector 3\n'));
      for (const pc of machines) {
        await pc.control('acpipowerbutton');
        expect(await pc.stopped()).toBe(`${expected}sector 3\n`);
      }
      await mounted.unmount();
    }
  });

  test('of a read-only mount does not start as a normal disk', async () => {
    const { at, box } = await noteTaker();
    const mounted = await mount(['--out', view, at('pc.raw')], at('mnt'));
    const pc = await box.create('pc', mounted.path(`pc.${view}`));
    await expect(pc.start()).rejects.toThrow('VERR_VD_IMAGE_READ_ONLY');
    await pc.stopped();
  });

  test('cannot be resized by VirtualBox, but follows a resized overlay', async () => {
    const { box, model, overlay, mountView, expectOverlay } = await noteTaker(write(15 * BLOCK, 'G'));
    let mounted = await mountView(view);
    const path = mounted.path(`pc.${view}`);
    const pc = await box.create('pc', path);
    expect((await box.tryManage('modifymedium', 'disk', path, '--resize', 16)).code).not.toBe(0);
    await mounted.unmount();
    await expectOverlay(model);

    await vdmountOk('resize', overlay, '16M');
    mounted = await mountView(view);
    expect(await pc.boot()).toBe(FIRST_BOOT);
    expect(await box.manage('showmediuminfo', 'disk', path)).toMatch(/Capacity: +16 MBytes/);
    await mounted.unmount();
    await expectOverlay(fill(Buffer.concat([withNotes(model)], 16 * MiB), 15 * BLOCK, 1, 'G'));
  });

  test.each(['before', 'after'])(
    "survives a merge if resize's advice is followed %s the remount",
    async (when) => {
      const { box, model, overlay, mountView, expectOverlay } = await noteTaker();
      let mounted = await mountView(view);
      const pc = await box.create('pc', mounted.path(`pc.${view}`));
      await mounted.unmount();
      const [, advice] = /^ +VBoxManage (.*)/m.exec(await vdmountOk('resize', overlay, '16M'));
      if (when === 'before') await box.manage(...advice.split(' '));
      mounted = await mountView(view);
      if (when === 'after') await box.manage(...advice.split(' '));
      await pc.snapshot('take', 'clean');
      expect(await pc.boot()).toBe(FIRST_BOOT);
      await pc.snapshot('delete', 'clean');
      await mounted.unmount();
      await expectOverlay(Buffer.concat([withNotes(model)], 16 * MiB));
    },
  );

  test('of a new overlay is refused, until it has the UUID that the error names', async () => {
    const { at, box, mountView } = await noteTaker();
    let mounted = await mount(['--overlay', at('old.qcow2'), '--out', view, at('pc.raw')], at('mnt'));
    const pc = await box.create('pc', mounted.path(`pc.${view}`));
    await mounted.unmount();
    // VBoxSVC checks the UUID only when it first opens the disk.
    await box.stopService();
    mounted = await mountView(view);
    const refusal = await pc.start().then(String, String);
    expect(refusal).toContain('does not match the value');
    await pc.stopped();
    await mounted.unmount();
    await mountView(view, '--uuid', /does not match the value (\{.*?\})/.exec(refusal)[1]);
    expect(await pc.boot()).toBe(FIRST_BOOT);
  });

  test.each([
    ["a VHD's footer", [762, 8, 39]],
    ['the partition table', [40, 8, 39]],
    ['the partition table', [9, 64, 63]],
  ])('has the geometry of %s, %j', async (origin, geometry) => {
    const at = scratch();
    const [, heads, sectors] = geometry;
    const bytes = withGuest(await numberedDisk(at('raw'), geometry), [printChs(7, 3, 7)]);
    const image = origin.includes('VHD') ? fixedVhd(bytes.fill(0, 446, 510), geometry) : bytes;
    const mounted = await mount(['--out', view, '--ephemeral', put(at('old'), image)], at('mnt'));
    const pc = await (await virtualBox(at('virtualbox'))).create('pc', mounted.path(`old.${view}`));
    expect(await pc.boot()).toBe(lines(`sector ${(7 * heads + 3) * sectors + 6}`));
  });
});

test.each(FORMATS)("a machine's own %s snapshots are read as they lie, after a merge", async (format) => {
  const { at, box, model } = await noteTaker();
  const base = at(`virtualbox/machines/pc/pc.${format}`);
  await vdmountOk('convert', '-O', format === 'vhd' ? 'vpc' : format, at('pc.raw'), at(`pc.${format}`));
  const pc = await box.create('pc', put(base, readFileSync(at(`pc.${format}`))));
  await pc.snapshot('take', 'first');
  expect(await pc.boot()).toBe(FIRST_BOOT);
  await pc.snapshot('take', 'second');
  await pc.snapshot('delete', 'first');
  const [newest, ...others] = readdirSync(at('virtualbox/machines/pc/Snapshots'));
  expect(others).toEqual([]);
  await expectOpens(at('virtualbox/machines/pc/Snapshots', newest), withNotes(model));
});
