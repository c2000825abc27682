// Compares what vdmount finds on a recipe's disks with what the kernel has read there.
import fs from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { expectBytes, expectDisk, random, readRange } from '../../support/data.js';
import { treeOf } from '../tree.js';

export function madeIn(folder, { name, sizes }) {
  const at = (file) => join(folder, name, file);
  const log = fs.readFileSync(fs.existsSync(at('log')) ? at('log') : join(folder, 'console'), 'utf8');
  expect(fs.existsSync(at('made')), log.slice(-2000)).toBe(true);
  const kept = fs.readdirSync(at('.')).filter((file) => file.endsWith('.kernel'));
  return {
    disks: sizes.map((_, index) => at(`disk${index + 1}`)),
    kernel: Object.fromEntries(kept.map((file) => [file.split('.')[0], fs.readFileSync(at(file))])),
  };
}

/** Every way to leave `count` of the items out. */
export const without = (items, count) =>
  count === 0
    ? [items]
    : items.flatMap((_, index) =>
        without(items.slice(index + 1), count - 1).map((rest) => [...items.slice(0, index), ...rest]),
      );

/** Each piece must be right, or fail with EIO, which the volume must have announced. Returns how many failed. */
export async function expectNoOtherBytes({ disk, gaps }, expected) {
  if (!disk) return Infinity;
  expect(disk.size).toBe(expected.length);
  let failed = 0;
  for (let at = 0; at < disk.size; at += 20_480) {
    const length = Math.min(20_480, disk.size - at);
    const bytes = await readRange(disk, at, length).catch(
      (error) => expect(error.code).toBe('EIO') && undefined,
    );
    if (bytes) expectBytes(bytes, expected.subarray(at, at + length), `the piece at ${at}`);
    else failed++;
  }
  if (failed > 0) expect(gaps).toBeTruthy();
  return failed;
}

/** With all disks, with each choice of those that may be missing, and with one too few. */
export async function judge(folder, recipe) {
  const { spare = 0, refused = {} } = recipe;
  const { disks, kernel } = madeIn(folder, recipe);
  const nameOf = (kept) => (kept === 'md' ? 'md0' : `vg/${kept}`);
  const next = random(recipe.name);
  const shuffled = (files) =>
    files
      .map((file) => [next(1000), file])
      .sort(([a], [b]) => a - b)
      .map(([, file]) => file);

  const tree = await treeOf(shuffled(disks));
  const expected = [...Object.keys(kernel), ...Object.keys(refused)].map(nameOf);
  expect(tree.names.toSorted()).toEqual([...new Set([...expected, ...(recipe.beneath ?? [])])].sort());
  for (const [name, reason] of Object.entries(refused))
    expect(tree.obstacle(nameOf(name))?.reason).toMatch(reason);
  const readable = Object.entries(kernel).filter(([name]) => !refused[name]);
  for (const [name, bytes] of readable) await expectDisk(tree.disk(nameOf(name)), bytes);

  for (let count = 1; count <= Math.min(spare + 1, disks.length - 1); count++) {
    // A stale member that is given alone is the array as it once was.
    for (const some of without(disks, count).filter(() => !recipe.hasStaleMember)) {
      const fewer = await treeOf(shuffled(some));
      for (const [name, bytes] of readable) {
        if (count <= spare) expectBytes(await fewer.bytes(nameOf(name)), bytes, `${name} from ${some}`);
        else if (fewer.names.includes(nameOf(name)))
          await expectNoOtherBytes(fewer.node(nameOf(name)).volume, bytes);
      }
    }
  }
}
