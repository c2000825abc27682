// Runs the recipes of docs/examiners.md in order, in a folder that holds only the evidence.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { acquire } from './support/ewf.js';
import { CLI, run } from './support/run.js';
import { scratch } from './support/scratch.js';

const PAGE = readFileSync(join(import.meta.dirname, '../docs/examiners.md'), 'utf8');
/** These need volumes that only Windows makes, a passphrase, or the device mapper. */
const NOT_RUN = /evidence\.p[456]|vshadow/;

/** FAT, NTFS, and an ext4 that needs recovery. Each holds a file named for it. */
const MAKE_DISK = `
  mkdir tree; echo text >tree/on-ext4; truncate -s 14M disk; truncate -s 4M ntfs
  printf 'label: gpt\\n2048,4096\\n6144,8192\\n14336,12288' | sfdisk -q disk
  mkfs.fat --offset 2048 disk 2048; mcopy -i disk@@1M tree/on-ext4 ::on-fat
  mkfs.ntfs -qFf ntfs; ntfscp ntfs tree/on-ext4 on-ntfs
  mkfs.ext4 -q -d tree ext4 6M; debugfs -w -R 'feature needs_recovery' ext4
  dd if=ntfs of=disk bs=1M seek=3 conv=notrunc; dd if=ext4 of=disk bs=1M seek=7 conv=notrunc`;

test('the recipes lead to the files', async () => {
  const [work, at] = [scratch(), scratch()];
  await run('sh', ['-ec', MAKE_DISK], { cwd: work() });
  const [evidence] = await acquire(work, 'evidence', readFileSync(work('disk')), '-S', '30MiB');

  const recipes = [...PAGE.matchAll(/^```(?:ba)?sh\n(.*?)^```/gms)].map(([, block]) => block);
  const script = `
    vdmount() { '${process.execPath}' '${CLI}' "$@"; }
    sudo() { "$@"; }
    cp '${evidence}' .
    ${recipes.filter((recipe) => !NOT_RUN.test(recipe)).join('')}
    ls -R copied`;
  const output = await run('sh', ['-ec', script], { cwd: at() });
  const seen = output.match(/(?<=\bon-)(fat|ntfs|ext4)/g).join(' ');
  expect(seen).toBe('fat ntfs ext4 ext4 ntfs ext4 fat ntfs');
});
