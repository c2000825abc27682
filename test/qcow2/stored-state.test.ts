// Users' overlays hold these bytes, so they must mean the same in every later release.
import { readFileSync, truncateSync, utimesSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { openImage } from '../../src/index.js';
import { vdmount } from '../commands/in-process.js';
import { expectImage, noise } from '../support/data.js';
import { qemuImg, qemuIo } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const SIZE = 3 * 2 ** 20 + 77;
const VERSION_1 = {
  base: { for: '51ydGqeDmDseCxUDJR2USL', content: 'pTNCnLKSHShn1kWmLpiBgR' },
  inputs: { inputs: [{ format: 'raw', files: ['base.raw'] }], offset: 512 },
  size: SIZE - 512,
  uuid: '5d3c1a52-7be0-4c59-a1f4-0c9e6b8d2f17',
};

function extension(type, data) {
  const head = Buffer.from(`${type}${data.length.toString(16).padStart(8, '0')}`, 'hex');
  return Buffer.concat([head, data], 8 + Math.ceil(data.length / 8) * 8);
}

async function writeOverlay(path, { size, name, format, version = 1, state }) {
  await qemuImg('create', '-f', 'qcow2', path, size);
  const bytes = readFileSync(path);
  const data = Buffer.concat([Buffer.from([0, version, 0, 0]), Buffer.from(JSON.stringify(state))]);
  Buffer.concat([extension('e2792aca', Buffer.from(format)), extension('76646d73', data)], 1024 - 112).copy(
    bytes,
    112,
  );
  bytes.writeUInt32BE(1024, 12);
  bytes.writeUInt32BE(bytes.write(name, 1024), 16);
  writeFileSync(path, bytes);
  return path;
}

function storedOverlay(at, version) {
  writeFileSync(at('base.raw'), noise(SIZE));
  return writeOverlay(at('top.qcow2'), {
    size: '3M',
    name: 'base.raw',
    format: 'vdmount-stack',
    version,
    state: VERSION_1,
  });
}

/** An overlay on a plain base, with the state that the first release wrote for it. */
function firstReleaseOverlay(at) {
  writeFileSync(at('base.raw'), Buffer.alloc(2 ** 20, 'a'));
  truncateSync(at('base.raw'), 64 * 2 ** 20);
  const state = { base: { for: '51ydGqeDmDseCxUDJR2USL', content: 'G2bckfJBN_3rSYYVLcSuRD' } };
  return writeOverlay(at('top.qcow2'), { size: '64M', name: 'base.raw', format: 'raw', state });
}

test('version 1 of the state gives the inputs, the exact size and a fingerprint that still matches', async () => {
  const at = scratch();
  const path = await storedOverlay(at, 1);
  await expectImage(path, noise(SIZE).subarray(512));
  writeFileSync(at('base.raw'), noise(SIZE, 2));
  await expect(openImage(path)).rejects.toThrow('has other content');
});

test("a snapshot lies on its overlay's inputs, and is refused on others", async () => {
  const at = scratch();
  const path = await storedOverlay(at, 1);
  await vdmount(['snapshot', '-c', 'first', path]);
  await expectImage(path, noise(SIZE).subarray(512), { snapshot: 'first' });
  writeFileSync(at('base.raw'), noise(SIZE, 2));
  await expect(openImage(path, { snapshot: 'first' })).rejects.toThrow('has other content');
});

test('a fingerprint with no stamp is doubted only once the base is newer than the overlay', async () => {
  const at = scratch();
  const path = await firstReleaseOverlay(at);
  expect(await vdmount(['map', path])).toMatchObject({ code: 0, stderr: '' });
  const later = new Date(Date.now() + 60_000);
  utimesSync(at('base.raw'), later, later);
  expect((await vdmount(['map', path])).stderr).toContain('was modified or copied');
  await vdmount(['rebase', '-u', '--accept-base', path]);
  expect(await vdmount(['commit', path])).toMatchObject({ code: 0, stderr: '' });
});

test('a backup chain with no tokens goes on, but only from its last backup', async () => {
  const at = scratch();
  const path = await firstReleaseOverlay(at);
  await qemuImg('convert', '-O', 'qcow2', path, at('f.qcow2'));
  const state = { base: { for: 'pqlTWJzOz6OwtOaE6-dadl', content: 'G2bckfJBN_3rSYYVLcSuRD' } };
  await writeOverlay(at('m.qcow2'), { size: '64M', name: 'f.qcow2', format: 'qcow2', state });
  for (const image of [path, at('m.qcow2')]) await qemuIo(image, 'qcow2', 'write -P 1 1M 1k');
  await qemuImg('bitmap', '--add', path, 'b');
  await qemuIo(path, 'qcow2', 'write -P 2 5M 1k');
  const backup = (previous) => vdmount(['backup', '--bitmap', 'b', '-b', previous, path, at('t.qcow2')]);
  expect((await backup('f.qcow2')).stderr).toContain('is not its last backup');
  expect(await backup('m.qcow2')).toMatchObject({ code: 0, stderr: '' });
  await qemuImg('compare', path, at('t.qcow2'));
});

test('a later version is refused by name', async () => {
  await expect(openImage(await storedOverlay(scratch(), 2))).rejects.toThrow(
    'a newer vdmount wrote this overlay',
  );
});
