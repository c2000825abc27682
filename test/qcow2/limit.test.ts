import * as fs from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { openDisks } from '../../src/exports/index.js';
import { Session } from '../../src/open/session.js';
import { expectBytes, noise, random, readRange } from '../support/data.js';
import { mount } from '../support/mount.js';
import { expectQcow2 } from '../support/qcow2.js';
import { attempt, vdmount, vdmountOk } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { Hypervisor } from '../views/hypervisor.js';

const [KiB, MiB] = [2 ** 10, 2 ** 20];
const LIMIT = 3 * MiB;

/** One session for all the overlays, as a set has. */
async function limited(image, writes) {
  const session = new Session({ overlayLimit: LIMIT });
  onTestFinished(() => session.close());
  const disks = [];
  for (const options of writes) {
    const opened = await openDisks(session, { image, options: { format: 'raw', ...options } });
    await opened.confirm();
    disks.push(opened.top.disk);
  }
  return { session, disks, kinds: () => session.health.conditions.map(({ kind }) => kind) };
}

const codeOf = (change) =>
  change.then(
    () => undefined,
    ({ code }) => code,
  );

test.each([1, 2])('overlays stay within one limit, sound and whole (seed %i)', async (seed) => {
  const [at, next] = [scratch(), random(seed)];
  const base = noise(8 * MiB, seed);
  fs.writeFileSync(at('base'), base);
  const paths = [at('a.qcow2'), at('b.qcow2')];
  const models = paths.map(() => Buffer.from(base));
  let refusals = 0;
  for (const writeback of [false, true]) {
    const { session, disks } = await limited(
      at('base'),
      paths.map((overlay) => ({ overlay, writeback })),
    );
    for (let round = 0; round < 25; round++) {
      // Four at once, each in a part of its own.
      const changes = [0, 1, 2, 3].map(async (part) => {
        const [disk, model] = [disks[part % 2], models[part % 2]];
        const offset = part * 2 * MiB + next(24) * 64 * KiB;
        if (next(4) < 1)
          return disk.zero(offset, 512 * KiB).then(
            () => model.fill(0, offset, offset + 512 * KiB),
            () => refusals++,
          );
        const [bytes, skip] = [noise(1 + next(200 * KiB), round), next(64 * KiB)];
        const code = await codeOf(disk.write(bytes, offset + skip));
        if (code) refusals += Number(code === 'ENOSPC');
        else bytes.copy(model, offset + skip);
      });
      await Promise.all(changes);
      const taken = paths.reduce((sum, path) => sum + fs.statSync(path).blocks * 512, 0);
      expect(taken).toBeLessThanOrEqual(LIMIT + 128 * KiB);
    }
    await session.close();
    await Promise.all(paths.map((path) => expectQcow2(path, models[paths.indexOf(path)])));
    // What was counted along the way is what the files hold.
    const again = await limited(
      at('base'),
      paths.map((overlay) => ({ overlay })),
    );
    expect(again.session.quota.used).toBe(session.quota.used);
    await again.session.close();
  }
  expect(refusals).toBeGreaterThan(0);
});

test('at the limit, overwrites go on, and a trim of one disk makes room for another', async () => {
  const at = scratch();
  fs.writeFileSync(at('base'), '');
  fs.truncateSync(at('base'), 2 ** 30);
  const { disks, kinds } = await limited(at('base'), [{ ephemeral: true }, { ephemeral: true }]);
  const [first, second] = disks;
  const [start, bytes] = [512 * MiB, noise(64 * KiB)];
  let end = start;
  while (!(await codeOf(first.write(bytes, end)))) end += bytes.length;
  expect(end - start).toBeGreaterThan(2 * MiB);
  expect(kinds()).toEqual(['limit-reached']);
  expect(await codeOf(second.write(bytes, 0))).toBe('ENOSPC');
  await first.write(noise(4096, 2), start);
  await first.flush();
  expectBytes(await readRange(first, start, 4096), noise(4096, 2));
  // The start of this needs a new table, for which only its end makes room.
  await first.zero(0, end);
  await second.write(noise(MiB), 0);
  expect(kinds()).toEqual([]);
});

test('a mount refuses with ENOSPC, says so in its status, and can still be snapshotted', async () => {
  const at = scratch();
  fs.writeFileSync(at('disk.raw'), noise(16 * MiB));
  const args = ['--overlay-limit', '4M', '--overlay', at('o.qcow2'), at('disk.raw')];
  const { path, unmount } = await mount(args, at('mnt'));
  const filling = await attempt('dd', ['if=/dev/urandom', `of=${path('disk.dd')}`, 'bs=64k', 'conv=notrunc']);
  expect(filling.stderr).toContain('No space left');
  expect(await vdmount(['status', at('mnt')])).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/limit-reached[^]*limit +4 MiB of 4 MiB/),
  });
  await vdmountOk('snapshot', '-c', 'full', at('mnt'));
  const seen = fs.readFileSync(path('disk.dd'));
  await unmount();
  await expectQcow2(at('o.qcow2'), seen);

  for (const wrong of [['4M'], ['4M', '--writable'], ['0', '--ephemeral']])
    expect((await vdmount(['--overlay-limit', ...wrong, at('disk.raw'), at('mnt')])).code).toBe(2);
});

test('a VDI view gives no way around the limit, and can still be trimmed at it', async () => {
  const at = scratch();
  fs.writeFileSync(at('base'), Buffer.alloc(8 * MiB));
  const session = new Session({ overlayLimit: LIMIT });
  onTestFinished(() => session.close());
  const options = { format: 'raw', ephemeral: true, out: 'vdi' };
  const file = (await (await openDisks(session, { image: at('base'), options })).named()).entries[0].disk;
  const vdi = await new Hypervisor(file, { cache: false }).open();
  await vdi.discard(7);
  for (const block of [0, 1]) await vdi.write(block, 0, noise(MiB, block));
  expect(await codeOf(vdi.write(7, 0, noise(MiB)))).toBe('ENOSPC');
  await file.flush();
  await vdi.open();
  expectBytes(await vdi.read(7), Buffer.alloc(MiB));
  await file.zero(MiB, MiB);
  await vdi.write(7, 0, noise(MiB));
  expectBytes(await vdi.read(7), noise(MiB));

  // Slots that no block owns are kept in memory, and then in a temporary file.
  const end = file.size;
  await file.resize(end + 64 * MiB);
  let appended = 0;
  while (appended < 64 && !(await codeOf(file.write(noise(MiB), end + appended * MiB)))) appended++;
  expect(appended).toBeLessThanOrEqual(8);
});
