import { readFileSync, statSync } from 'node:fs';
import { afterEach, expect, test, vi } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { setKeys, store } from '../remote/s3-store.js';
import { converted, edit, put } from '../support/containers.js';
import { diskLike, noise } from '../support/data.js';
import { faults } from '../support/faulty-http.js';
import { qemuNbd } from '../support/nbd.js';
import { qemuImg, qemuIo } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { succeed } from './kinds.js';

afterEach(() => vi.unstubAllEnvs());

/** Converts `source` to the file `out`, which qemu-img must find as large as `truth`, and identical. */
async function expectConverts(at, source, format, truth) {
  await succeed(at, 'convert', '-O', format, source, 'out');
  // qemu-img warns here if the sizes differ.
  expect(await qemuImg('compare', '-F', format, truth, at('out'))).toBe('Images are identical.\n');
}

test('from S3, through faults', async () => {
  const at = scratch();
  const image = await converted(at('disk'), diskLike(3 * MiB + 512), 'qcow2', 'cluster_size=4096');
  const { server } = await store(readFileSync(image));
  setKeys(server.secret);
  const { answer } = server;
  const ways = { 3: faults.status(503), 5: faults.half };
  server.answer = (exchange) => (ways[server.requests.length] ?? answer)(exchange);
  await expectConverts(at, 's3://pail/a disk.qcow2', 'raw', image);
  expect(server.requests.length).toBeGreaterThan(5);
});

test('from NBD, keeping its holes', async () => {
  const at = scratch();
  await qemuImg('create', '-f', 'qcow2', at('disk'), '10G');
  await qemuIo(at('disk'), 'qcow2', 'write -P 1 1000 300k', 'write -z 64k 64k', 'write -P 2 9G 3k');
  await qemuNbd(at('socket'), ['-r', '-f', 'qcow2', '-x', 'system', at('disk')]);
  await expectConverts(at, `nbd+unix:///system?socket=${at('socket')}`, 'qcow2', at('disk'));
  expect(statSync(at('out')).size).toBeLessThan(MiB);
});

test('from a chain of VMDK deltas', async () => {
  const at = scratch();
  await converted(at('0.vmdk'), diskLike(3 * MiB), 'vmdk', 'subformat=monolithicSparse');
  const changes = [['write -P 1 60k 200k'], ['write -z 0 128k', 'write -P 2 2M 512']];
  for (const [index, commands] of changes.entries()) {
    const delta = at(`${index + 1}.vmdk`);
    await qemuImg(
      'create',
      '-f',
      'vmdk',
      '-o',
      'zeroed_grain=on',
      '-b',
      `${index}.vmdk`,
      '-F',
      'vmdk',
      delta,
    );
    await qemuIo(delta, 'vmdk', ...commands);
  }
  await expectConverts(at, '2.vmdk', 'vdi', at('2.vmdk'));
});

function seal(record, at) {
  record.writeInt32BE(~record.fill(0, at, at + 4).reduce((sum, byte) => sum + byte), at);
}

/** Makes a dynamic VHD a child of `parent`, with `bitmap` for the sectors of its first block. */
function adopt(child, parent, name, bitmap) {
  for (const footer of [child.subarray(0, 512), child.subarray(-512)]) {
    footer.writeUInt32BE(4, 60);
    seal(footer, 64);
  }
  const header = child.subarray(512, 1536);
  parent.copy(header, 40, 68, 84);
  Buffer.from(name, 'utf16le').swap16().copy(header, 64);
  seal(header, 36);
  bitmap.copy(child, child.readUInt32BE(header.readUInt32BE(20)) * 512);
}

// QEMU reads no differencing VHD, so it is shown the disk that the chain must make.
test('from a differencing VHD', async () => {
  const at = scratch();
  const model = diskLike(5 * MiB);
  const base = readFileSync(await converted(at('base.vhd'), model, 'vpc', 'force_size'));
  // The child holds noise and zeros in every other 4 KiB of its first block, and nothing else.
  const own = Buffer.concat([noise(MiB, 2)], model.length);
  for (let start = 0; start < 2 * MiB; start += 8 * KiB) own.copy(model, start, start, start + 4 * KiB);
  edit(await converted(at('top.vhd'), own, 'vpc', 'force_size'), (child) =>
    adopt(child, base, 'base.vhd', Buffer.alloc(512, 'ff00', 'hex')),
  );
  await expectConverts(at, 'top.vhd', 'vmdk', put(at('model'), model));
});
