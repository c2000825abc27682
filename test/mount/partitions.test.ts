import { readdirSync, readFileSync, truncateSync } from 'node:fs';
import { expect, test } from 'vitest';
import { mount } from '../support/mount.js';
import { qemuImg, run, vdmount, vdmountOk } from '../support/run.js';
import { scratch } from '../support/scratch.js';

/** A disk of 8 MiB with FAT and ext4, and the second as a file of its own. */
async function disks() {
  const at = scratch();
  const script = `truncate -s 8M disk.raw; printf '2048,4096,1\\n6144,,83' | sfdisk -q disk.raw
    mkfs.fat -n BOOT --offset 2048 disk.raw 2048; mkfs.ext4 -q -L home volume.raw 5M
    dd if=volume.raw of=disk.raw bs=1M seek=3 conv=notrunc; mkdir mnt`;
  await run('sh', ['-ec', script], { cwd: at() });
  return at;
}

test('info and the .info file say what each partition holds', async () => {
  const at = await disks();
  const listing = /FAT12, label "BOOT"[^]*3145728[^]*ext4, label "home"/;
  await qemuImg('create', '-f', 'qcow2', '-b', at('disk.raw'), '-F', 'raw', at('top.qcow2'));
  expect(await vdmountOk('info', at('top.qcow2'))).toMatch(listing);
  const { contents } = JSON.parse(await vdmountOk('info', '--output=json', at('disk.raw')));
  expect(contents.partitions[1]).toMatchObject({ number: 2, offset: 3 << 20, volume: { type: 'ext4' } });

  const { path } = await mount([at('disk.raw')], at('mnt'));
  expect(readFileSync(path('disk.info'), 'utf8')).toMatch(listing);
  expect(readdirSync(at('mnt'))).toEqual(['disk.dd', 'disk.info']);
});

test('--partitions on a bare volume says why it adds no files', async () => {
  const at = await disks();
  const { stderr } = await vdmount(['--partitions', at('volume.raw'), at('mnt')]);
  const text = readFileSync(at('mnt/volume.info'), 'utf8');
  await vdmountOk('unmount', at('mnt'));
  expect(stderr).toContain('adds no files: the whole disk is one volume (ext4, label "home")');
  expect(text).toContain('Holds: ext4, label "home"');
});

test('a disk that is shorter than its table draws a warning from mount, info and verify', async () => {
  const at = await disks();
  truncateSync(at('disk.raw'), 6 << 20);
  for (const args of [
    ['info', at('disk.raw')],
    ['verify', at('disk.raw')],
    [at('disk.raw'), at('mnt')],
  ]) {
    expect((await vdmount(args)).stderr).toMatch(/warning: .*shorter than its partition table/);
  }
  await vdmountOk('unmount', at('mnt'));
});
