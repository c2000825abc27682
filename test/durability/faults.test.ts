// Makes each write, resize and sync under the qcow2 writer fail in turn.
import { copyFileSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { VdmountError } from '../../src/index.js';
import { WritableFile } from '../../src/sources/file/writable-file.js';
import { diskLike, expectBytes, noise, readRange } from '../support/data.js';
import { mount } from '../support/mount.js';
import { expectQcow2, openQcow2, overlayOn, qemuRead } from '../support/qcow2.js';
import { attempt, qemuImg, qemuIo, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const SIZE = 4 * 2 ** 20;

/** Fails the call that is `nth` among all calls of the methods. A failed write leaves its first half behind. */
function failOnce(target, methods, nth, code) {
  const fault = { struck: false, stop: () => spies.forEach((spy) => spy.mockRestore()) };
  const spies = methods.map((method) => {
    const real = target[method];
    return vi.spyOn(target, method).mockImplementation(async function (...args) {
      if (nth-- !== 0) return real.apply(this, args);
      fault.struck = true;
      if (method === 'write')
        await real.call(this, args[0].subarray(0, (args[0].length >>> 10) << 9), args[1]);
      throw new VdmountError(code, 'injected');
    });
  });
  onTestFinished(fault.stop);
  return fault;
}

const SETUPS = {
  // The next few clusters need a new L2 table, a new refcount block and a larger refcount table.
  async 'tables that must grow'(at) {
    const path = await overlayOn(at, diskLike(SIZE), 'cluster_size=512,refcount_bits=64');
    await qemuIo(path, 'qcow2', 'write -P 1 2M 1950k');
  },
  async 'clusters shared with a snapshot'(at) {
    const path = await overlayOn(at, diskLike(SIZE), 'cluster_size=4k');
    await qemuIo(path, 'qcow2', 'write -P 1 0 30k', 'write -c -P 2 32k 4k');
    await qemuImg('snapshot', '-c', 'kept', path);
    await qemuImg('bitmap', '--add', path, 'changes');
  },
};

const DATA = noise(90_000);

function stepsOf(disk, model) {
  DATA.copy(model, 1000);
  model.fill(0, 8192, 20_000);
  return [() => disk.write(DATA, 1000), () => disk.zero(8192, 20_000 - 8192), () => disk.flush()];
}

async function prepare(name) {
  const at = scratch('/dev/shm');
  await SETUPS[name](at);
  const before = await qemuRead(at('top.qcow2'));
  const fresh = () => (copyFileSync(at('top.qcow2'), at('try.qcow2')), at('try.qcow2'));
  return { before, fresh };
}

async function expectConsistent(path) {
  const { code, stderr } = await attempt('qemu-img', ['check', '-U', path]);
  expect([0, 3], stderr).toContain(code);
}

describe.each(
  Object.keys(SETUPS).flatMap((name) => [
    [name, false],
    [name, true],
  ]),
)('%s, writeback %s', (name, writeback) => {
  test('after a failed write or resize at any step, trying again succeeds', async () => {
    const { before, fresh } = await prepare(name);
    let reported = 0;
    for (let nth = 0, struck = true; struck; nth++) {
      const [path, model, code] = [fresh(), Buffer.from(before), nth % 2 ? 'EIO' : 'ENOSPC'];
      const { disk, close } = await openQcow2(path, { writeback });
      const fault = failOnce(WritableFile.prototype, ['write', 'zero', 'resize'], nth, code);
      for (const step of stepsOf(disk, model)) {
        await step().catch(async (error) => {
          reported++;
          expect(error.code).toBe(code);
          await expectConsistent(path);
          await step();
        });
      }
      expectBytes(await readRange(disk), model, `the disk after fault ${nth}`);
      await close().catch((error) => expect(error.code).toBe(code));
      fault.stop();
      ({ struck } = fault);
      await expectConsistent(path);
      const next = await openQcow2(path);
      await next.disk.write(model.subarray(0, 1), 0).finally(next.close);
      await expectQcow2(path, model);
    }
    expect(reported).toBeGreaterThan(8);
  });

  test('a failed sync at any step is reported, and no later flush succeeds', async () => {
    const { before, fresh } = await prepare(name);
    const handle = await open(fresh());
    await handle.close();
    let nth = 0;
    for (let struck = true; struck; nth++) {
      const path = fresh();
      const { disk, close } = await openQcow2(path, { writeback });
      const fault = failOnce(Object.getPrototypeOf(handle), ['datasync'], nth, 'EIO');
      for (const step of stepsOf(disk, Buffer.from(before))) await step().catch(() => {});
      ({ struck } = fault);
      fault.stop();
      if (struck) await expect(disk.flush()).rejects.toThrow('injected');
      await close().catch((error) => expect([struck, error.code]).toEqual([true, 'EIO']));
      await expectConsistent(path);
      expectBytes((await qemuRead(path)).subarray(91_000), before.subarray(91_000));
    }
    expect(nth).toBeGreaterThan(3);
  });
});

test.each([[[]], [['--writeback']]])(
  'on a really full disk the writer gets ENOSPC, and goes on when there is room %s',
  async (flags) => {
    const at = scratch();
    const model = diskLike(SIZE);
    writeFileSync(at('base.raw'), model);
    mkdirSync(at('small'));
    await run('mount', ['-t', 'tmpfs', '-o', 'size=6m', 'tmpfs', at('small')]);
    writeFileSync(at('small/ballast'), Buffer.alloc(5 * 2 ** 20));
    const mounted = await mount([...flags, '--overlay', at('small/top.qcow2'), at('base.raw')], at('mnt'));
    const file = await open(mounted.path('base.dd'), 'r+');
    const data = noise(3 * 2 ** 20);
    await expect(file.writeFile(data)).rejects.toThrow('ENOSPC');
    rmSync(at('small/ballast'));
    await file.write(data, 0, data.length, 0);
    await file.sync();
    await file.close();
    await mounted.unmount();
    data.copy(model);
    copyFileSync(at('small/top.qcow2'), at('top.qcow2'));
    await expectQcow2(at('top.qcow2'), model);
  },
);
