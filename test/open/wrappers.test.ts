// The loop that peels wrappers, with the two that need no decompressor: split sets and OVA archives.
import { copyFileSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { openImage } from '../../src/index.js';
import { diskLike, expectImage } from '../support/data.js';
import { nginx } from '../support/nginx.js';
import { attempt, qemuImg, qemuIo, run, vdmount, vdmountOk } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const BYTES = diskLike(512 * 1024);
const CHANGED = Buffer.from(BYTES).fill(7, 0, 4096);

async function folder() {
  const at = scratch();
  writeFileSync(at('base.img'), BYTES);
  writeFileSync(at('vm.ovf'), '<Envelope/>');
  await qemuImg('convert', '-f', 'raw', '-O', 'qcow2', at('base.img'), at('whole.qcow2'));
  const sh = (script) => run('sh', ['-ec', script], { cwd: at() });
  const split = (name, stem) => sh(`split -b 200k -a 3 --numeric-suffixes=1 ${name} ${stem}.`);
  return { at, sh, split };
}

async function formatsOf(name, options = {}) {
  const image = await openImage(name, options);
  await image.close();
  return image.chain.map(({ format }) => format);
}

test('what parts make is recognised again, here and on a server', async () => {
  const { at, sh, split } = await folder();
  await split('whole.qcow2', 'vm.qcow2');
  await sh('tar cf whole.ova vm.ovf whole.qcow2');
  await split('whole.ova', 'vm.ova');
  const server = await nginx(at());
  for (const [name, format] of [
    ['vm.qcow2.001', 'split+qcow2'],
    ['vm.ova.001', 'split+ova+qcow2'],
  ]) {
    expect(await formatsOf(at(name))).toEqual([format]);
    await expectImage(at(name), BYTES);
    await expectImage(server.url(name), BYTES);
    for (const given of [format, 'qcow2']) await expectImage(at(name), BYTES, { format: given });
  }
  await expectImage(at('vm.qcow2.001'), readFileSync(at('whole.qcow2')), { format: 'split' });
  await expect(openImage(at('vm.qcow2.001'), { format: 'raw+split' })).rejects.toThrow('unknown format');
});

test('whole images that are numbered are not joined', async () => {
  const { at } = await folder();
  copyFileSync(at('whole.qcow2'), at('vm.001'));
  expect(await formatsOf(at('vm.001'))).toEqual(['qcow2']);
  copyFileSync(at('whole.qcow2'), at('vm.002'));
  expect(await formatsOf(at('vm.001'))).toEqual(['qcow2']);
});

test('the disk that a format yields is not probed', async () => {
  const { at, split } = await folder();
  await qemuImg('convert', '-f', 'raw', '-O', 'qcow2', at('whole.qcow2'), at('outer.qcow2'));
  await split('outer.qcow2', 'vm');
  await expectImage(at('vm.001'), readFileSync(at('whole.qcow2')));
});

test('an overlay records every step, which QEMU refuses, and reopens without probing', async () => {
  const { at, split } = await folder();
  await split('whole.qcow2', 'vm');
  await vdmountOk('create', '-f', 'qcow2', '-b', 'vm.001', at('top.qcow2'));
  expect(readFileSync(at('top.qcow2')).includes('vdmount-split+qcow2')).toBe(true);
  expect((await attempt('qemu-io', ['-c', 'read 0 512', at('top.qcow2')])).code).not.toBe(0);
  await expectImage(at('top.qcow2'), BYTES);
  expect((await vdmount(['commit', at('top.qcow2')])).stderr).toContain('not split+qcow2');

  await vdmountOk('create', '-f', 'qcow2', '-b', 'vm.001', '-F', 'split', at('old.qcow2'));
  expect(readFileSync(at('old.qcow2')).includes('vdmount-split\0')).toBe(true);
  await expectImage(at('old.qcow2'), readFileSync(at('whole.qcow2')));
});

test("a member's parent is another member, and never a file outside", async () => {
  const { at, sh } = await folder();
  mkdirSync(at('snapshots'));
  const child = at('snapshots/child.qcow2');
  await qemuImg('create', '-f', 'qcow2', '-b', '../base.img', '-F', 'raw', child);
  await qemuIo(child, 'qcow2', 'write -P 7 0 4k');
  await sh('tar cf both.ova vm.ovf snapshots base.img; tar cf alone.ova vm.ovf snapshots');
  await expectImage(at('both.ova'), CHANGED);
  await expect(openImage(at('both.ova'), { noRefs: true })).rejects.toThrow('--no-refs permits no parent');
  await expectImage(at('alone.ova'), CHANGED, { parent: [at('base.img')] });

  for (const name of ['../base.img', '../../base.img', at('base.img'), `file://${at('base.img')}`]) {
    await qemuImg('rebase', '-u', '-b', name, '-F', 'raw', child);
    await sh('tar cf alone.ova vm.ovf snapshots');
    await expect(openImage(at('alone.ova'), { allowRef: [at()] })).rejects.toThrow(
      'missing from the archive',
    );
  }
});

test('members that are each other’s parents, and archives nested without end, are refused', async () => {
  const { at, sh } = await folder();
  for (const [name, parent] of ['ab', 'ba']) {
    await qemuImg(
      'create',
      '-f',
      'qcow2',
      '-u',
      '-b',
      `${parent}.qcow2`,
      '-F',
      'qcow2',
      at(`${name}.qcow2`),
      '1M',
    );
  }
  await sh('tar cf loop.ova vm.ovf a.qcow2 b.qcow2');
  await expect(openImage(at('loop.ova'))).rejects.toThrow('the chain of parents is a loop');

  const nest = (times) =>
    sh(`for _ in $(seq ${times}); do tar cf next vm.ovf base.img; mv next base.img; done`);
  rmSync(at('loop.ova'));
  await nest(8);
  await expectImage(at('base.img'), BYTES);
  await nest(1);
  await expect(openImage(at('base.img'))).rejects.toThrow('packed more than 8 levels deep');
});
