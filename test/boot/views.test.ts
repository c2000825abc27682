// A guest boots from each view, and QEMU's tools judge what it left in the overlay.
import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { makeBootable, NOTE_OFFSET, noteAfter } from '../../examples/support/guest.js';
import { diskLike, expectBytes } from '../support/data.js';
import { acquire } from '../support/ewf.js';
import { mount } from '../support/mount.js';
import { nbdkit, qemuNbd } from '../support/nbd.js';
import { nginx } from '../support/nginx.js';
import { qemuImg, qemuIo } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { boot, flatten } from './machine.js';

// No multiple of a cluster, a VDI block or a cylinder, so a view that rounds it loses the guest's title.
const SIZE = 3 * 2 ** 20 + 37 * 512;
const base = makeBootable(diskLike(SIZE), 'the last sector');
const greeting = (boots) => `guest: booted from the last sector\nguest: wrote ${noteAfter(boots)}\n`;

// The NBD servers allow writing, so a write that went to the base would show.
const SERVERS = {
  nginx: async (at) => (await nginx(at())).url('object.raw'),
  nbdkit: async (at) => `${(await nbdkit(['file', `dir=${at()}`])).url}/object.raw`,
  async 'qemu-nbd'(at) {
    const image = `driver=raw,file.filename=${at('object.raw')},file.locking=off`;
    await qemuNbd(at('socket'), ['-x', 'object.raw', '--image-opts', image]);
    return `nbd+unix:///object.raw?socket=${at('socket')}`;
  },
};

const VIEWS = {
  raw: ['dd', 'raw'],
  dmg: ['dmg', 'raw'],
  vdi: ['vdi', 'vdi'],
  vmdk: ['vmdk', 'vmdk'],
  vmdks: ['vmdk', 'vmdk'],
  vhd: ['vhd', 'vpc'],
};

const CACHES = { cached: 'cache=writeback', direct: 'cache=none,aio=native' };

/** The overlay is clean, and differs from the base by the guest's count alone. */
async function expectBoots(at, overlay, localBase, boots) {
  await flatten(overlay, localBase, at('merged'));
  expect(await qemuImg('check', overlay)).toContain('No errors were found');
  await qemuIo(overlay, 'qcow2', `read -P ${0x30 + boots} ${NOTE_OFFSET + noteAfter(0).length - 1} 1`);
  const expected = Buffer.from(base);
  expected.write(noteAfter(boots), NOTE_OFFSET);
  expectBytes(readFileSync(at('merged')), expected, 'the overlay');
}

test.each([
  ['raw', 'nginx', 'direct', 'native-shim'],
  ['dmg', 'qemu-nbd', 'cached', 'native-shim'],
  ['vdi', 'nginx', 'direct', 'native-shim'],
  ['vdi', 'nbdkit', 'direct', 'fuse-native'],
  ['vmdk', 'nbdkit', 'direct', 'native-shim'],
  ['vmdk', 'nginx', 'cached', 'fuse-native'],
  ['vmdks', 'qemu-nbd', 'direct', 'native-shim'],
  ['vhd', 'nbdkit', 'direct', 'native-shim'],
  ['vhd', 'nginx', 'cached', 'fuse-native'],
])('boots from the %s view of a base on %s, %s, through %s', async (view, server, cache, transport) => {
  const at = scratch();
  writeFileSync(at('object.raw'), base);
  await qemuImg('create', '-f', 'qcow2', '-b', await SERVERS[server](at), '-F', 'raw', at('writeback.cow'));
  const grammar = ['--cache', 'writethrough', '--inopts', 'qemuwritable=true', '--transport', transport];
  const mounted = await mount(['--in', 'qemu', at('writeback.cow'), '--out', view, ...grammar], at('mnt'));

  const [extension, format] = VIEWS[view];
  const drive = `file=${mounted.path(`object.raw.${extension}`)},format=${format},${CACHES[cache]}`;
  const bus = view === 'vmdks' ? ['-device', 'lsi53c895a', '-device', 'scsi-hd,drive=disk'] : [];
  const printed = await boot(['-drive', bus.length ? `${drive},if=none,id=disk` : drive, ...bus]);
  await mounted.unmount();

  expect(printed).toBe(greeting(1));
  await expectBoots(at, at('writeback.cow'), at('object.raw'), 1);
  expectBytes(readFileSync(at('object.raw')), base, 'the base');
});

test('boots evidence twice through one overlay, and leaves the evidence as it was', async () => {
  const at = scratch();
  const segments = await acquire(at, 'case', base);
  const before = Buffer.concat(segments.map((path) => readFileSync(path)));
  for (const boots of [1, 2]) {
    const mounted = await mount(['--overlay', at('work.qcow2'), '--out', 'vdi', segments[0]], at('mnt'));
    expect(await boot(['-drive', `file=${mounted.path('case.vdi')},format=vdi`])).toBe(greeting(boots));
    await mounted.unmount();
  }
  await expectBoots(at, at('work.qcow2'), at('case-source'), 2);
  expectBytes(Buffer.concat(segments.map((path) => readFileSync(path))), before, 'the evidence');
});
