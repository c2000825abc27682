// A mount's times, CID and modification UUID stay while its disk does, and change when that may have.
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { MiB } from '../../src/base/units.js';
import { uuidFrom, uuidOf } from '../../src/open/uuid.js';
import { vdmountOk } from '../commands/in-process.js';
import { noise } from '../support/data.js';
import { faultyHttp } from '../support/faulty-http.js';
import { mount } from '../support/mount.js';
import { qemuIo } from '../support/run.js';
import { scratch } from '../support/scratch.js';

/** Mounts a view of `args`, lets `use` work on its main file, and returns what that then says of its content. */
async function shown(at, view, args, use = () => {}) {
  const mounted = await mount(['--out', view, '--name', 'disk', ...args], at('mnt'));
  const path = mounted.path('disk');
  await use(path);
  const bytes = readFileSync(path);
  const id = view === 'vmdk' ? /^CID=.*/m.exec(bytes.toString())[0] : bytes.toString('hex', 408, 424);
  const time = statSync(mounted.path(view === 'vmdk' ? 'disk.dd' : 'disk')).mtimeMs;
  await mounted.unmount();
  return { id, time };
}

test("an overlay's VMDK keeps the CID that QEMU gave it, until another view writes", async () => {
  const at = scratch();
  writeFileSync(at('base.raw'), noise(MiB));
  const args = ['--overlay', at('top.qcow2'), at('base.raw')];
  const fresh = await shown(at, 'vmdk', args);
  await vdmountOk('snapshot', '-c', 's', at('top.qcow2'));
  expect(await shown(at, 'vmdk', [at('top.qcow2')])).toEqual(fresh);

  const written = await shown(at, 'vmdk', args, (path) => qemuIo(path, 'vmdk', 'write 0 1k'));
  expect(written.id).not.toBe(fresh.id);
  expect(written.time).toBeGreaterThan(fresh.time);
  expect(await shown(at, 'vmdk', args, () => vdmountOk('snapshot', '-c', 'live', at('mnt')))).toEqual(
    written,
  );
  expect(await shown(at, 'vmdk', [at('top.qcow2')])).toEqual(written);

  const before = await shown(at, 'vdi', args, (path) => qemuIo(path, 'vdi', 'write 4k 1k'));
  expect((await shown(at, 'vdi', args)).id).not.toBe(before.id);
  expect([fresh.id, written.id]).not.toContain((await shown(at, 'vmdk', args)).id);
});

test('a disk whose server shows no version is known by its samples', async () => {
  const [at, bytes] = [scratch(), noise(2 * MiB)];
  const server = Object.assign(await faultyHttp(bytes), { validators: {} });
  const first = await shown(at, 'vmdk', [server.url()]);
  expect(await shown(at, 'vmdk', [server.url()])).toEqual(first);
  server.bytes = Buffer.from(bytes).fill(0, 2 * MiB - 9);
  const other = await shown(at, 'vmdk', [server.url()]);
  expect([other.id === first.id, other.time === first.time]).toEqual([false, false]);
});

test("a URL's query tells its disk from another, and its signature does not", () => {
  const uuidFor = (query) =>
    uuidOf({ label: 'http://host/get', location: { kind: 'http', url: `http://host/get${query}` } });
  expect(uuidFor('?id=1')).not.toBe(uuidFor('?id=2'));
  expect(uuidFor('?id=1&X-Amz-Signature=1')).toBe(uuidFor('?id=1'));
  for (const query of ['', '?X-Amz-Signature=1']) expect(uuidFor(query)).toBe(uuidFrom('http://host/get'));
});
