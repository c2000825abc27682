// Linux RAID and LVM against the kernel. GUEST_FOLDER keeps what the guest has made for the next run.
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { expectBytes } from '../support/data.js';
import { makeInGuest } from '../volumes/raid/guest.js';
import { expectNoOtherBytes, judge, madeIn } from '../volumes/raid/judge.js';
import * as lvm from '../volumes/raid/lvm-recipes.js';
import * as md from '../volumes/raid/md-recipes.js';
import { treeOf } from '../volumes/tree.js';

const SEEDS = (process.env.GUEST_SEEDS ?? '1 2 3').split(' ');
const BOOT_MS = 1_600_000;
const root = process.env.GUEST_FOLDER ?? fs.mkdtempSync(join(tmpdir(), 'vdmount-guest'));
afterAll(() => void (process.env.GUEST_FOLDER || fs.rmSync(root, { recursive: true })));

async function judgeCrashed(folder, recipe, name) {
  await judge(folder, recipe);
  const { disks, kernel } = madeIn(folder, recipe);
  const [bytes] = Object.values(kernel);
  const { volume } = (await treeOf(disks.slice(1))).node(name);
  expect(volume.gaps).toMatch(/not stopped cleanly/);
  const failed = await expectNoOtherBytes(volume, bytes);
  expect(failed).toBeGreaterThan(0);
  // A bitmap confines the doubt to the region that was written.
  expect(failed < 30).toBe(recipe.hasBitmap);
}

describe('Linux RAID', () => {
  const folder = join(root, 'md');
  const recipes = [...SEEDS.flatMap(md.randomArrays), ...md.HISTORIES, ...md.NESTED];
  beforeAll(() => makeInGuest(folder, md.MD_MODULES, [...recipes, ...md.CRASHED, md.DIVERGED]), BOOT_MS);

  test.each(recipes)('$name', (recipe) => judge(folder, recipe));

  test.each(md.CRASHED)('parity makes up for nothing that a crash may have torn: $name', (recipe) =>
    judgeCrashed(folder, recipe, 'md0'),
  );

  test('halves of a mirror that ran apart are two volumes', async () => {
    const { disks, kernel } = madeIn(folder, md.DIVERGED);
    const tree = await treeOf(disks);
    expectBytes(await tree.bytes('md0@disk1'), kernel.md1);
    expectBytes(await tree.bytes('md0@disk2'), kernel.md2);
  });
});

describe('LVM', () => {
  const folder = join(root, 'lvm');
  const recipes = [...SEEDS.flatMap(lvm.randomGroups), ...SEEDS.flatMap(lvm.randomRaids), ...lvm.HISTORIES];
  beforeAll(() => makeInGuest(folder, lvm.LVM_MODULES, [...recipes, lvm.CRASHED]), BOOT_MS);

  test.each(recipes)('$name', (recipe) => judge(folder, recipe));

  test('parity makes up for nothing that a crash may have torn', () =>
    judgeCrashed(folder, lvm.CRASHED, 'vg/a'));

  test('two groups of one name stay apart', async () => {
    const [a, b] = ['merging', 'snapshots'].map((name) =>
      madeIn(
        folder,
        recipes.find((one) => one.name === name),
      ),
    );
    const tree = await treeOf([...a.disks, ...b.disks]);
    const [first, second] = tree.nodes
      .filter(({ volume }) => volume.name === 'vg/a')
      .sort((x, y) => x.volume.disk.size - y.volume.disk.size);
    expectBytes(await tree.bytes(first.name), a.kernel.a);
    expectBytes(await tree.bytes(second.name), b.kernel.a);
  });
});
