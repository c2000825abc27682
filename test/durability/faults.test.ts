// Makes each write, resize and sync under the qcow2 writer fail in turn.
import { createHash } from 'node:crypto';
import { copyFileSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { VdmountError } from '../../src/index.js';
import { WritableFile } from '../../src/sources/file/writable-file.js';
import { headerOf } from '../qcow2/bytes.js';
import { diskLike, expectBytes, noise, readRange } from '../support/data.js';
import { mount } from '../support/mount.js';
import { expectQcow2, openQcow2, overlayOn, qemuRead } from '../support/qcow2.js';
import { attempt, qemuImg, qemuIo, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const SIZE = 2112 * 1024;

/** Fails the call that is `nth` among all calls of the methods. A failed write leaves its first half behind. */
function failOnce(target, methods, nth, code) {
  const real = Object.fromEntries(methods.map((method) => [method, target[method]]));
  const fault = { struck: false, stop: () => void Object.assign(target, real) };
  for (const method of methods) {
    target[method] = async function (...args) {
      if (nth-- !== 0) return real[method].apply(this, args);
      fault.struck = true;
      if (method === 'write')
        await real.write.call(this, args[0].subarray(0, (args[0].length >>> 10) << 9), args[1]);
      throw new VdmountError(code, 'injected');
    };
  }
  onTestFinished(fault.stop);
  return fault;
}

const SETUPS = {
  // The next few clusters need a new L2 table, a new refcount block and a larger refcount table.
  async 'tables that must grow'(at) {
    const path = await overlayOn(at, diskLike(SIZE), 'cluster_size=512,refcount_bits=64');
    await qemuIo(path, 'qcow2', 'write -P 1 128k 1950k');
  },
  async 'clusters shared with a snapshot'(at) {
    const path = await overlayOn(at, diskLike(128 * 1024), 'cluster_size=4k');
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

const prepared = new Map();

async function prepare(name) {
  const at = scratch('/dev/shm');
  if (!prepared.has(name)) {
    await SETUPS[name](at);
    const [base, top] = ['base.raw', 'top.qcow2'].map((file) => readFileSync(at(file)));
    prepared.set(name, { base, top, before: await qemuRead(at('top.qcow2')) });
  }
  const { base, top, before } = prepared.get(name);
  writeFileSync(at('base.raw'), base);
  const fresh = () => (writeFileSync(at('try.qcow2'), top), at('try.qcow2'));
  const clusters = async (file) => (await headerOf(at(file))).refTableClusters;
  writeFileSync(at('top.qcow2'), top);
  return {
    before,
    fresh,
    refTableGrew: async () => (await clusters('try.qcow2')) > (await clusters('top.qcow2')),
  };
}

/** Many faults leave the same file behind, and QEMU is asked about it only once. */
function once(judge) {
  const judged = new Set();
  return async (path, ...rest) => {
    const key = createHash('sha1').update(readFileSync(path)).digest('hex');
    if (!judged.has(key)) await judge(path, ...rest);
    judged.add(key);
  };
}

const expectConsistent = once(async (path) => {
  const { code, stderr } = await attempt('qemu-img', ['check', '-U', path]);
  expect([0, 3], stderr).toContain(code);
});
const expectFlawless = once(expectQcow2);
const expectNextWriterMends = once(async (path, model) => {
  await expectConsistent(path);
  const next = await openQcow2(path);
  await next.disk.write(model.subarray(0, 1), 0).finally(next.close);
  await expectFlawless(path, model);
});
const expectRestUnchanged = once(async (path, before) =>
  expectBytes((await qemuRead(path)).subarray(91_000), before.subarray(91_000)),
);

describe.each(
  Object.keys(SETUPS).flatMap((name) => [
    [name, false],
    [name, true],
  ]),
)('%s, writeback %s', (name, writeback) => {
  test('after a failed write or resize at any step, trying again succeeds', async () => {
    const { before, fresh, refTableGrew } = await prepare(name);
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
      await expectNextWriterMends(path, model);
    }
    expect(reported).toBeGreaterThan(8);
    expect(await refTableGrew()).toBe(name === 'tables that must grow');
  });

  test('a failed sync at any step is reported, and no later flush succeeds', async () => {
    const { before, fresh } = await prepare(name);
    let nth = 0;
    for (let struck = true; struck; nth++) {
      const path = fresh();
      const { disk, close } = await openQcow2(path, { writeback });
      const fault = failOnce(WritableFile.prototype, ['sync'], nth, 'EIO');
      for (const step of stepsOf(disk, Buffer.from(before))) await step().catch(() => {});
      ({ struck } = fault);
      fault.stop();
      if (struck) await expect(disk.flush()).rejects.toThrow('injected');
      await close().catch((error) => expect([struck, error.code]).toEqual([true, 'EIO']));
      await expectConsistent(path);
      await expectRestUnchanged(path, before);
    }
    expect(nth).toBeGreaterThan(3);
  });
});

test.each([[[]], [['--writeback']]])(
  'on a really full disk the writer gets ENOSPC, and goes on when there is room %s',
  async (flags) => {
    const at = scratch();
    const model = diskLike(4 * 2 ** 20);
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
