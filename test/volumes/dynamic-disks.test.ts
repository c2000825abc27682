import fs from 'node:fs';
import { expect, test } from 'vitest';
import { expectBytes, expectDisk } from '../support/data.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { CHUNK, dynamicDisks, GROUP, VOLUMES } from './raid/dynamic-disks.js';
import { expectNoOtherBytes, without } from './raid/judge.js';
import { treeOf } from './tree.js';

function saved(disks) {
  const at = scratch();
  return disks.map((bytes, index) => (fs.writeFileSync(at(`disk${index}`), bytes), at(`disk${index}`)));
}

const { disks, contents } = dynamicDisks();

test('each kind of volume is what ldmtool takes it for, on MBR and GPT', async () => {
  const files = saved(disks);
  const tree = await treeOf(files.toReversed());
  for (const { name, type, layout, components } of VOLUMES) {
    const told = JSON.parse(
      await run('ldmtool', [...files.flatMap((file) => ['-d', file]), 'show', 'volume', GROUP, name]),
    );
    expect(told).toMatchObject({
      type,
      size: contents[name].length / 512,
      'chunk-size': layout === 2 ? 0 : CHUNK,
      hint: 'E:',
    });
    expect(told.partitions).toEqual(
      components.flatMap((own, index) => own.map((_, column) => `${name}-0${index + 1}-${column}`)),
    );
    await expectDisk(tree.disk(`HostDg0/${name}`), contents[name]);
  }
});

test('without a disk, mirrors and parity are whole, and the others have gaps', async () => {
  for (const files of without(saved(disks), 1)) {
    const tree = await treeOf(files);
    for (const { name } of VOLUMES) {
      const failed = await expectNoOtherBytes(tree.node(`HostDg0/${name}`).volume, contents[name]);
      if (name === 'Mirrored' || name === 'Parity') expect(failed).toBe(0);
      if (name === 'Spanned') expect(failed).toBeGreaterThan(0);
    }
  }
});

test('a disk that has been away is left out of mirrors and parity', async () => {
  const later = dynamicDisks({ sequence: 8 });
  const tree = await treeOf(saved([disks[0], ...later.disks.slice(1)]));
  for (const name of ['Mirrored', 'Parity']) {
    expect(tree.node(`HostDg0/${name}`).volume.description).toMatch(/degraded/);
    expectBytes(await tree.bytes(`HostDg0/${name}`), later.contents[name]);
  }
});

test('a stale half of a mirror, and parity that is out of step, are not read', async () => {
  const { disks } = dynamicDisks({ states: { 'Mirrored-01': 'STALE', Parity: 'SYNC' } });
  const tree = await treeOf(saved([disks[0], disks[2]]));
  expect(tree.obstacle('HostDg0/Mirrored').state).toBe('missing');
  await expect(tree.bytes('HostDg0/Parity')).rejects.toThrow(/not stopped cleanly/);
});

test('a damaged header or database is made up for by a copy', async () => {
  const copies = disks.map((disk) => Buffer.from(disk));
  copies[0][6 * 512 + 290] ^= 1;
  copies[0].write('junk', copies[0].indexOf('VMDB'));
  expectBytes(await (await treeOf(saved(copies))).bytes('HostDg0/Spanned'), contents.Spanned);
});

test('two images of one disk are not chosen between', async () => {
  const tree = await treeOf(saved([...disks, disks[0]]));
  expect(tree.obstacle('HostDg0/Spanned').reason).toMatch(/disk0 and disk3 are copies of one disk/);
});
