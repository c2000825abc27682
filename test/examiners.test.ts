// Runs the recipes of docs/examiners.md in order, in a folder that holds only the evidence.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { acquire } from './support/ewf.js';
import { CLI, run } from './support/run.js';
import { scratch } from './support/scratch.js';

const PAGE = readFileSync(join(import.meta.dirname, '../docs/examiners.md'), 'utf8');

/** FAT, NTFS, and an ext4 that needs recovery. Each holds a file named for it. Then APFS, which is empty. */
const MAKE_DISK = `
  mkdir tree; echo text >tree/on-ext4; truncate -s 142M disk; truncate -s 4M ntfs; truncate -s 128M apfs
  printf 'label: gpt\\n2048,4096\\n6144,8192\\n14336,12288\\n26624,262144' | sfdisk -q disk
  mkfs.fat --offset 2048 disk 2048; mcopy -i disk@@1M tree/on-ext4 ::on-fat
  mkfs.ntfs -qFf ntfs; ntfscp ntfs tree/on-ext4 on-ntfs
  mkfs.ext4 -q -d tree ext4 6M; debugfs -w -R 'feature needs_recovery' ext4
  dd if=ntfs of=disk bs=1M seek=3 conv=notrunc; dd if=ext4 of=disk bs=1M seek=7 conv=notrunc
  mkapfs -L on-apfs apfs; dd if=apfs of=disk bs=1M seek=13 conv=notrunc,sparse`;

test('the recipes lead to the files', async () => {
  const [work, at] = [scratch(), scratch()];
  await run('sh', ['-ec', MAKE_DISK], { cwd: work() });
  const [evidence] = await acquire(work, 'evidence', readFileSync(work('disk')), '-S', '200MiB');

  const recipes = [...PAGE.matchAll(/^```(?:ba)?sh\n(.*?)^```/gms)].map(([, block]) => block);
  const script = `
    vdmount() { '${process.execPath}' '${CLI}' "$@"; }
    sudo() { "$@"; }
    cp '${evidence}' .
    ${recipes.join('')}
    ls -R copied`;
  const output = await run('sh', ['-ec', script], { cwd: at() });
  const seen = output.match(/(?<=\bon-)(fat|ntfs|ext4|apfs)/g).join(' ');
  expect(seen).toBe('fat ntfs ext4 apfs ext4 ntfs ext4 fat ntfs');
});
