import { statSync, writeFileSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { GiB, KiB, MiB, TiB } from '../../src/base/units.js';
import { createWriter } from '../../src/formats/vmdk/write.js';
import { openWritableFile } from '../../src/sources/file/writable-file.js';
import { diskLike, expectImage } from '../support/data.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { qemuImg, qemuIo, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

/** Writes an image of these `[offset, data]` pieces, and returns how many writes that took. */
async function write(path, size, pieces, options = {}) {
  writeFileSync(path, '');
  const file = await openWritableFile(path);
  const writes = vi.spyOn(file, 'write');
  const writer = await createWriter({ file, name: 'a.vmdk', size, options });
  for (const [offset, data] of pieces) await writer.put(data, offset);
  await writer.finish();
  await file.close();
  await qemuImg('check', path);
  return writes.mock.calls.length;
}

test('a disk of odd size is sound to QEMU and libvmdk, and QEMU can write to it', async () => {
  const at = scratch();
  const bytes = diskLike(3 * MiB + 1001).fill(0, MiB, 2 * MiB);
  writeFileSync(at('raw'), bytes);
  const pieces = [
    [0, bytes.subarray(0, MiB)],
    [2 * MiB, bytes.subarray(2 * MiB)],
  ];
  expect(await write(at('a.vmdk'), bytes.length, pieces)).toBe(7);
  await qemuImg('compare', '-F', 'raw', at('a.vmdk'), at('raw'));
  expect(await run('vmdkinfo', [at('a.vmdk')])).toContain(`(${3 * MiB + 1024} bytes)`);
  expect(statSync(at('a.vmdk')).size).toBe(2 * MiB + 128 * KiB);
  await qemuIo(at('a.vmdk'), 'vmdk', 'write -P 5 1M 4k');
  await expectImage(at('a.vmdk'), Buffer.concat([bytes], 3 * MiB + 1024).fill(5, MiB, MiB + 4 * KiB));
});

test('data far apart, and across the end of a batch of tables, is where it belongs', async () => {
  const at = scratch();
  const offsets = [0, 4 * GiB - 64 * KiB, 20 * GiB - 128 * KiB];
  const pieces = offsets.map((offset, index) => [offset, Buffer.alloc(128 * KiB, index + 1)]);
  await write(at('a.vmdk'), 20 * GiB, pieces);
  await qemuIo(
    at('a.vmdk'),
    'vmdk',
    ...offsets.map((offset, index) => `read -P ${index + 1} ${offset} 128k`),
  );
  const map = JSON.parse(await qemuImg('map', '--output=json', at('a.vmdk')));
  expect(map.filter(({ data }) => data).map(({ start, length }) => [start, length])).toEqual(
    offsets.map((offset) => [offset, 128 * KiB]),
  );
});

test("qemu-img's options reach the descriptor", async () => {
  const at = scratch();
  await write(at('a.vmdk'), GiB, [], { adapter_type: 'lsilogic', hwversion: '13', zeroed_grain: 'on' });
  const text = await run('head', ['-c', '2048', at('a.vmdk')]);
  for (const line of ['adapterType = "lsilogic"', 'virtualHWVersion = "13"', 'heads = "255"'])
    expect(text).toContain(line);
  await qemuIo(at('a.vmdk'), 'vmdk', 'write -z 0 64k');
  expect(JSON.parse(await qemuImg('map', '--output=json', at('a.vmdk')))[0]).toMatchObject({
    present: true,
    data: false,
  });
});

test.each([
  [{ cluster_size: '1' }, MiB, 'vmdk has no option cluster_size'],
  [{ ' John': 'on' }, MiB, 'For a comma within a value, write two'],
  [{ adapter_type: 'sata' }, MiB, 'adapter_type must be ide'],
  [{ subformat: 'twoGbMaxExtentFlat' }, MiB, 'subformat must be'],
  [{ compat6: 'on', hwversion: '7' }, MiB, 'exclude each other'],
  [{}, 65 * TiB, 'at most'],
  [{}, 0, 'cannot be empty'],
])('%j with %d bytes is refused', async (options, size, message) => {
  await expect(createWriter({ file: new MemoryDisk(), name: 'a', size, options })).rejects.toThrow(message);
});
