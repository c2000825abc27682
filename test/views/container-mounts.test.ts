import { statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { expect, test } from 'vitest';
import { GiB, MiB, TiB } from '../../src/base/units.js';
import { put } from '../support/containers.js';
import { diskLike, expectImage, noise } from '../support/data.js';
import { mount } from '../support/mount.js';
import { qemuImg, qemuIo, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

async function withFile(path, flags, use) {
  const file = await open(path, flags);
  return use(file).finally(() => file.close());
}

const bytesAt = async (file, offset, length) =>
  (await file.read(Buffer.alloc(length), 0, length, offset)).buffer;

test.each([
  { view: 'vdi', driver: 'vdi', record: [72, 400], field: 408 - 72 },
  { view: 'vhd', driver: 'vpc', record: [3 * MiB, 512], field: 68 },
])(
  'QEMU writes through the $view view, and a changed UUID lasts',
  async ({ view, driver, record, field }) => {
    const at = scratch();
    const model = diskLike(3 * MiB);
    const args = ['--out', view, '--overlay', at('top.qcow2'), '--name', 'disk', put(at('base.raw'), model)];
    const first = await mount(args, at('mnt'));
    await qemuIo(
      first.path('disk'),
      driver,
      'write -P 1 0 512',
      'write -P 2 1020k 8k',
      `write -z ${3 * MiB - 4096} 4k`,
    );
    model
      .fill(1, 0, 512)
      .fill(2, MiB - 4096, MiB + 4096)
      .fill(0, 3 * MiB - 4096);
    await withFile(first.path('disk'), 'r+', async (file) => {
      const bytes = await bytesAt(file, ...record);
      noise(16).copy(bytes, field);
      await file.write(bytes, 0, bytes.length, record[0]);
    });
    await first.unmount();
    await qemuImg('check', at('top.qcow2'));
    await qemuImg('compare', at('top.qcow2'), put(at('model'), model));

    const second = await mount(args, at('mnt'));
    expect(await withFile(second.path('disk'), 'r', (file) => bytesAt(file, record[0] + field, 16))).toEqual(
      noise(16),
    );
    await qemuImg('compare', '-f', driver, second.path('disk'), at('model'));
    await expectImage(second.path('disk'), model);
  },
);

test.each([
  ['vdi', 'vdi', 8 * TiB],
  ['vhd', 'vpc', 2040 * GiB],
])('cp skips the holes of a huge %s view', async (view, driver, size) => {
  const at = scratch();
  await qemuImg('create', '-f', 'qcow2', at('huge.qcow2'), size);
  await qemuIo(at('huge.qcow2'), 'qcow2', `write -P 7 ${size - 512} 512`);
  const mounted = await mount(['--out', view, at('huge.qcow2')], at('mnt'));
  await run('cp', [mounted.path(`huge.${view}`), at('copy')]);
  expect(statSync(at('copy')).blocks * 512).toBeLessThan(40 * MiB);
  await run('qemu-io', [
    '-r',
    '-f',
    driver,
    '-c',
    `read -P 7 ${size - 512} 512`,
    '-c',
    'read -P 0 1T 1M',
    at('copy'),
  ]);
});
