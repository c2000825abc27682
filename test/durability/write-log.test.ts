// What the write log and the keeper add to the two rigs: who sees logged writes, and what voids them.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openImage, VdmountError } from '../../src/index.js';
import { WritableFile } from '../../src/sources/file/writable-file.js';
import { vdmountOk as inProcess } from '../commands/in-process.js';
import { diskLike, expectBytes, noise, random, readRange } from '../support/data.js';
import { keeperOf, untilUnlocked } from '../support/keeper.js';
import { expectQcow2, openQcow2, overlayOn, qemuRead, randomChange } from '../support/qcow2.js';
import { CLI, qemuImg, qemuIo, until, vdmountOk } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const SIZE = 4 * 2 ** 20;
const DATA = noise(100_000);

async function ourRead(path) {
  const image = await openImage(path);
  return readRange(image).finally(() => image.close());
}

/** An overlay whose last write is in its log alone, with the disk as it was before that write, and after. */
async function killedOverlay(at) {
  const old = diskLike(SIZE);
  const path = await overlayOn(at, old, 'extended_l2=on');
  const { disk, close } = await openQcow2(path);
  await disk.write(DATA, 5000);
  const killed = fs.readFileSync(path);
  await close();
  fs.writeFileSync(path, killed);
  const written = Buffer.from(old);
  DATA.copy(written, 5000);
  return { path, old, written, killed };
}

function spyOnSyncs() {
  const spy = vi.spyOn(WritableFile.prototype, 'sync');
  onTestFinished(() => spy.mockRestore());
  return spy;
}

test.each(['extended_l2=on,cluster_size=16k', 'cluster_size=4k', 'compat=0.10'])(
  'the file holds every acknowledged write at once, aligned or not, and zeros over data too: %s',
  async (options) => {
    const at = scratch('/dev/shm');
    const [model, next] = [diskLike(2 ** 18), random(options)];
    const { disk, close } = await openQcow2(await overlayOn(at, model, options));
    for (let turn = 0; turn < 120; turn++) {
      await randomChange(disk, model, next, 40_000);
      fs.copyFileSync(at('top.qcow2'), at('copy.qcow2'));
      expectBytes(await ourRead(at('copy.qcow2')), model, `after change ${turn}`);
    }
    await close();
    await expectQcow2(at('top.qcow2'), model);
  },
);

test('first writes and rewrites, of data or zeros, wait for no sync', async () => {
  const at = scratch();
  const { disk, close } = await openQcow2(await overlayOn(at, noise(SIZE)));
  await disk.write(DATA, 0);
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  await disk.flush();
  const syncs = spyOnSyncs();
  for (let sector = 0; sector < 300; sector++)
    await disk.write(sector % 3 ? noise(1024, sector) : Buffer.alloc(1024), 2 ** 20 + sector * 512);
  expect(syncs).not.toHaveBeenCalled();
  await close();
});

test('readers show logged writes, and change nothing', async () => {
  const at = scratch();
  const { path, old, written, killed } = await killedOverlay(at);
  await qemuImg('create', '-f', 'qcow2', '-b', 'top.qcow2', '-F', 'qcow2', at('child.qcow2'));
  expectBytes(await ourRead(path), written);
  expectBytes(await ourRead(at('child.qcow2')), written);
  await inProcess('convert', '-O', 'raw', path, at('copy.raw'));
  expectBytes(fs.readFileSync(at('copy.raw')), written);
  expectBytes(await qemuRead(path), old);
  expectBytes(fs.readFileSync(path), killed);
});

test.each([
  ['check', '-r', 'leaks', 'IMAGE'],
  ['snapshot', '-c', 'new', 'IMAGE'],
  ['bitmap', '--add', 'IMAGE', 'changes'],
  ['rebase', '-u', '-b', 'base.raw', '-F', 'raw', 'IMAGE'],
  ['amend', '-o', 'lazy_refcounts=on', 'IMAGE'],
])('%s stores logged writes for QEMU', async (...words) => {
  const { path, written } = await killedOverlay(scratch());
  await inProcess(...words.map((word) => (word === 'IMAGE' ? path : word)));
  expectBytes(await qemuRead(path), written);
});

test.each([
  ['image = top.qcow2\nwritable', 'written'],
  ['image = base.raw\noverlay = top.qcow2', 'written'],
  ['image = top.qcow2', 'old'],
  ['image = base.raw\nin = raw\nwritable', 'old'],
  ['image = base.raw\nrocache = top.qcow2', 'old'],
])("a unit's clean-up does the keeper's work on what the unit writes: %j", async (settings, shown) => {
  const at = scratch();
  const overlay = await killedOverlay(at);
  fs.writeFileSync(at('unit.conf'), `${settings}\nmountpoint = mnt\n`);
  await inProcess('system', 'clear-stale', '--config', at('unit.conf'));
  expectBytes(await qemuRead(overlay.path), overlay[shown]);
});

test('QEMU voids the log when it opens the image for writing, and may then reuse its clusters', async () => {
  const { path, old } = await killedOverlay(scratch());
  await qemuImg('check', '-r', 'leaks', path);
  await qemuIo(path, 'qcow2', 'write -P 7 1M 3M');
  expectBytes(await ourRead(path), old.fill(7, 2 ** 20));
  const { disk, close } = await openQcow2(path);
  await disk.write(old.subarray(0, 1), 0).finally(close);
  await expectQcow2(path, old);
  expect(fs.readFileSync(path).subarray(0, 65536).includes('vdml')).toBe(false);
});

test('what QEMU commits into the image, which leaves the log in force, is not undone', async () => {
  const at = scratch();
  const { path, old } = await killedOverlay(at);
  await qemuImg('create', '-f', 'qcow2', '-b', 'top.qcow2', '-F', 'qcow2', at('child.qcow2'));
  await qemuIo(at('child.qcow2'), 'qcow2', 'write -P 7 0 128k', 'write -P 8 1M 64k');
  await qemuImg('commit', at('child.qcow2'));
  old.fill(7, 0, 2 ** 17).fill(8, 2 ** 20, 2 ** 20 + 65536);
  expectBytes(await ourRead(path), old);
  await inProcess('check', '-r', 'leaks', path);
  await expectQcow2(path, old);
});

test('a file that has lost its log is refused, with advice that works', async () => {
  const { path, old, killed } = await killedOverlay(scratch());
  fs.truncateSync(path, killed.readUInt32BE(killed.indexOf('vdml') + 20));
  await expect(ourRead(path)).rejects.toThrow('vdmount check -r all');
  await inProcess('check', '-r', 'all', path);
  await expectQcow2(path, old);
});

test('after a failed sync nothing is replayed, since the data may never arrive', async () => {
  const at = scratch();
  const old = diskLike(SIZE);
  const { disk, close } = await openQcow2(await overlayOn(at, old));
  await disk.write(DATA, 0);
  spyOnSyncs().mockRejectedValueOnce(new VdmountError('EIO', 'injected'));
  await expect(disk.flush()).rejects.toThrow('injected');
  await expect(disk.write(DATA, 2 ** 20)).rejects.toThrow('injected');
  expect(keeperOf(process.pid)).toBeUndefined();
  await expect(close()).rejects.toThrow('injected');
  expectBytes(await ourRead(at('top.qcow2')), old);
});

/** A mount in the foreground. `write` makes a first write through it. */
async function serving(at, transport) {
  const model = diskLike(SIZE);
  const path = await overlayOn(at, model);
  fs.mkdirSync(at('mnt'));
  const server = spawn(process.execPath, [
    CLI,
    '-f',
    '--transport',
    transport,
    '--writable',
    path,
    at('mnt'),
  ]);
  onTestFinished(() => void server.kill('SIGKILL'));
  await until(() => fs.existsSync(at('mnt/top.dd')), 'the mount');
  // It stays open, since closing it would sync.
  const file = await fs.promises.open(at('mnt/top.dd'), 'r+');
  onTestFinished(() => file.close().catch(() => {}));
  function write(offset) {
    fs.writeSync(file.fd, DATA, 0, DATA.length, offset);
    DATA.copy(model, offset);
  }
  return { server, path, model, file, write };
}

test.each(['native-shim', 'fuse-native'])(
  'the keeper starts at the first write, holds only the overlay, is replaced if killed, and ends with the mount: %s',
  async (transport) => {
    const at = scratch();
    const { server, path, model, file, write } = await serving(at, transport);
    expect(keeperOf(server.pid)).toBeUndefined();
    write(0);
    const first = keeperOf(server.pid);
    const held = () =>
      fs
        .readdirSync(`/proc/${first}/fd`)
        .map((fd) => fs.readlinkSync(`/proc/${first}/fd/${fd}`))
        .filter((name) => !/^socket:|^\/dev\/null$/.test(name));
    // A shell that is still starting has its libraries open.
    await expect.poll(held, { timeout: 10_000 }).toEqual([path, fs.realpathSync(process.execPath)]);
    expect(fs.readlinkSync(`/proc/${first}/cwd`)).toBe('/');
    process.kill(first, 'SIGKILL');
    const second = await until(
      () => keeperOf(server.pid) !== first && keeperOf(server.pid),
      'another keeper',
    );
    await file.close();
    await vdmountOk('unmount', at('mnt'));
    expect(fs.existsSync(`/proc/${second}`)).toBe(false);
    await expectQcow2(path, model);
  },
);

test('QEMU is locked out until the keeper has stored the writes, and vdmount waits for that', async () => {
  const at = scratch();
  const { server, path, model, write } = await serving(at, 'native-shim');
  write(0);
  const keeper = keeperOf(server.pid);
  process.kill(keeper, 'SIGSTOP');
  let unlocked;
  try {
    write(2 ** 20);
    server.kill('SIGKILL');
    await once(server, 'exit');
    unlocked = untilUnlocked(path);
    await expect(qemuImg('info', path)).rejects.toThrow('lock');
  } finally {
    process.kill(keeper, 'SIGCONT');
  }
  await unlocked;
  expectBytes(await qemuRead(path), model);
});
