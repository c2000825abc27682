// What is local never waits for the server: under every view, with every job running, and in the cache.
import { execFile } from 'node:child_process';
import fs from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { vdiView } from '../../src/exports/views/vdi/index.js';
import { inMemory } from '../../src/disk/compose.js';
import { vdmountOk } from '../commands/in-process.js';
import { status } from '../service/harness.js';
import { expectBytes, noise, readRange } from '../support/data.js';
import { faults, faultyHttp } from '../support/faulty-http.js';
import { mount } from '../support/mount.js';
import { nbdkit } from '../support/nbd.js';
import { CLI, run, until } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { show } from '../support/view.js';
import { Hypervisor } from '../views/hypervisor.js';
import { openBytes } from './support.js';

const bytes = noise(16 * MiB);

/** dd, so that no thread of this process waits for the mount. */
const put = (path, at, input) =>
  run(
    'dd',
    [`of=${path}`, 'bs=1M', `seek=${at}`, 'iflag=fullblock', 'oflag=direct,seek_bytes', 'conv=notrunc,fsync'],
    { input },
  );
const get = (path, at, count) =>
  run('dd', [`if=${path}`, `bs=${count}`, `skip=${at}`, 'count=1', 'iflag=direct,skip_bytes']);

test.each([
  ['raw', 'disk.dd', 0],
  ['vdi', 'disk.vdi', MiB],
  ['vhd', 'disk.vhd', 0],
  ['vmdk', 'disk.dd', 0],
])('the %s view serves its overlay while jobs and a reader wait for the base', async (view, name, start) => {
  const at = scratch();
  fs.writeFileSync(at('disk.raw'), bytes);
  const server = await nbdkit(['-r', 'file', at('disk.raw')]);
  const flags = ['--overlay', at('top.qcow2'), '--out', view, '--read-around', 0, '--retry-for', '1h'];
  const path = (await mount([...flags, server.url], at('mnt'))).path(name);
  const [first, second] = ['kept', 'next'].map((word) => word.repeat(16 * KiB));
  await put(path, start + 2 * MiB, first);
  await put(path, start + 3 * MiB, first.slice(0, 2 * KiB));
  const model = Buffer.from(bytes)
    .fill(first, 2 * MiB, 2 * MiB + 64 * KiB)
    .fill(first, 3 * MiB, 3 * MiB + 2 * KiB);

  await vdmountOk('bitmap', '--add', at('mnt'), 'nightly');
  process.kill(server.child.pid, 'SIGSTOP');
  onTestFinished(() => void process.kill(server.child.pid, 'SIGCONT'));
  const jobs = [
    ['convert', at('mnt'), at('copy.raw')],
    ['backup', '--bitmap', 'nightly', at('mnt'), at('backups')],
    ['compare', at('mnt'), at('disk.raw')],
    ['dd', `if=${at('mnt')}`, `of=${at('dd.raw')}`],
  ].map((args) => new Promise((resolve) => execFile(process.execPath, [CLI, ...args], resolve)));
  const reading = get(path, start + 9 * MiB, 4 * KiB);
  await until(async () => (await status(at('mnt'))).jobs.length === jobs.length);
  await vdmountOk('snapshot', '-c', 'during', at('mnt'));

  expect(await get(path, start + 2 * MiB, 64 * KiB)).toBe(first);
  const instants = [model];
  for (const offset of [MiB, 2 * MiB, 3 * MiB, 12 * MiB]) {
    await put(path, start + offset, second);
    instants.push(Buffer.from(instants.at(-1)).fill(second, offset, offset + 64 * KiB));
    expect(await get(path, start + offset, 64 * KiB)).toBe(second);
  }
  process.kill(server.child.pid, 'SIGCONT');
  await Promise.all([...jobs, reading]);
  const copy = fs.readFileSync(at('copy.raw'));
  expect(instants.some((instant) => instant.equals(copy))).toBe(true);
});

test('the VDI view serves other blocks while a reader and a move wait for the base', async () => {
  const disk = inMemory(Buffer.from(bytes.subarray(0, 6 * MiB)));
  let [outage, end, stalled] = [undefined, undefined, 0];
  async function read(into, offset) {
    if (offset >= 4 * MiB && outage) await (stalled++, outage);
    await disk.read(into, offset);
  }
  const { file, start } = show(vdiView, { ...disk, read });
  const hypervisor = await new Hypervisor(file, { cache: true }).open();
  const last = await hypervisor.read(5);
  await file.write(last, start + MiB);
  outage = new Promise((resolve) => (end = resolve));
  const reading = hypervisor.read(4);
  const moving = file.write(Buffer.from([1, 0, 0, 0]), 512 + 4 * 5);
  await until(() => stalled === 2);

  await hypervisor.write(2, 0, last);
  for (const slot of [1, 2]) expectBytes(await readRange(file, start + slot * MiB, MiB), last);
  await file.flush();
  end();
  await moving;
  expectBytes(await reading, bytes.subarray(4 * MiB, 5 * MiB));
});

test('a stored block is read while every connection waits', async () => {
  const server = await faultyHttp(noise(64 * MiB));
  const { disk, close } = await openBytes(server.url(), { retryFor: 3600 });
  for (let at = 0; at < 32 * MiB; at += MiB) await readRange(disk, at, MiB);
  server.answer = faults.stall;
  const stalled = Array.from({ length: 30 }, (_, n) => readRange(disk, (63 - n) * MiB, MiB).catch(() => {}));
  expectBytes(await readRange(disk, 99, 20_000), server.bytes.subarray(99, 20_099));
  await close();
  await Promise.all(stalled);
});
