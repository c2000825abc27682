// The commands on real mounts. Most run in this process, so that a test can stop one in the middle of its copy.
import { once } from 'node:events';
import fs from 'node:fs';
import { open } from 'node:fs/promises';
import { createServer } from 'node:net';
import { expect, onTestFinished, test, vi } from 'vitest';
import { VdmountError } from '../../src/base/error.js';
import { RunningMount } from '../../src/daemon/jobs/running-mount.js';
import { WritableFile } from '../../src/sources/file/writable-file.js';
import { vdmount, vdmountOk } from '../commands/in-process.js';
import { machine, start, status } from '../service/harness.js';
import { qemuDirtyRanges } from '../support/bitmaps.js';
import { diskLike, expectBytes, noise } from '../support/data.js';
import { mount } from '../support/mount.js';
import { expectQcow2, qemuRead } from '../support/qcow2.js';
import { CLI, qemuImg, run, until } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { applied, isOneInstant, startGuest } from './guest.js';

const MiB = 2 ** 20;
const SIZE = 12 * MiB;
const initial = diskLike(SIZE, 7);

/** Mounts a new base. `write` keeps `model` in step. */
async function mounted(at, args = ['--overlay', at('top.qcow2')], { name = 'mnt', env } = {}) {
  if (!fs.existsSync(at('base.raw'))) fs.writeFileSync(at('base.raw'), initial);
  const { unmount } = await mount([...args, '--name', 'disk', at('base.raw')], at(name), { env });
  const file = await open(at(name, 'disk'), args.length > 0 ? 'r+' : 'r');
  onTestFinished(() => file.close());
  const model = Buffer.from(initial);
  const disk = {
    async write(data, offset) {
      expect((await file.write(data, 0, data.length, offset)).bytesWritten).toBe(data.length);
      data.copy(model, offset);
    },
    zero: (offset, length) => disk.write(Buffer.alloc(length), offset),
  };
  return { ...disk, path: at(name), model, unmount: () => file.close().then(unmount) };
}

/** Runs `meanwhile` when a command in this process first writes to a target, and has that write wait for it. */
function atFirstWrite(meanwhile, isTarget = () => true) {
  const { write } = WritableFile.prototype;
  let waiting;
  const spy = vi.spyOn(WritableFile.prototype, 'write').mockImplementation(async function (...args) {
    if (isTarget(this.label)) await (waiting ??= meanwhile());
    return write.apply(this, args);
  });
  onTestFinished(() => spy.mockRestore());
  return () => spy.mockRestore();
}

async function fails(args, message) {
  const { code, stderr } = await vdmount(args);
  expect([code, stderr], args.join(' ')).toEqual([1, expect.stringMatching(message)]);
}

const temporaryFiles = (pid) =>
  fs.readdirSync(`/proc/${pid}/fd`).filter((fd) => {
    try {
      return fs.readlinkSync(`/proc/${pid}/fd/${fd}`).endsWith('(deleted)');
    } catch {
      return false;
    }
  });

test.each(['native-shim', 'fuse-native'])(
  'each command shows one instant of a busy guest: %s',
  async (transport) => {
    const at = scratch();
    const disk = await mounted(at, [
      '--overlay',
      at('top.qcow2'),
      '--transport',
      transport,
      '--audit',
      at('audit'),
    ]);
    const guest = startGuest(disk, SIZE, transport, { lanes: 1, largest: 60_000 });
    const steps = {
      snapshot: ['snapshot', '-c', 'before-update', disk.path],
      gone: ['snapshot', '-c', 'gone', disk.path],
      deleted: ['snapshot', '-d', 'gone', disk.path],
      bitmap: ['bitmap', '--add', disk.path, 'daily'],
      'monday.qcow2': ['backup', '--bitmap', 'daily', disk.path, at('monday.qcow2')],
      'tuesday.qcow2': ['backup', '--bitmap', 'daily', '-b', 'monday.qcow2', disk.path, at('tuesday.qcow2')],
      'changes.qcow2': ['convert', '-c', '-B', 'base.raw', '-O', 'qcow2', disk.path, at('changes.qcow2')],
    };
    const acknowledged = {};
    for (const [name, args] of Object.entries(steps)) {
      await guest.more(5);
      acknowledged[name] = guest.acknowledged();
      await vdmountOk(...args);
    }
    await vdmountOk('convert', '-l', 'before-update', disk.path, at('snapshot.raw'));
    await guest.stop();
    expect(await vdmountOk('snapshot', '-l', disk.path)).toMatch(/\n1 +before-update [^\n]*\n$/);
    const info = JSON.parse(await vdmountOk('info', '--output=json', disk.path));
    expect(info).toMatchObject({
      filename: at('top.qcow2'),
      'virtual-size': SIZE,
      snapshots: [{ name: 'before-update' }],
    });
    expect(info['format-specific'].data.bitmaps).toEqual([
      { name: 'daily', granularity: 65536, flags: ['auto'] },
    ]);
    await disk.unmount();

    await expectQcow2(at('top.qcow2'), applied(initial, guest.changes));
    const results = { snapshot: await qemuRead(at('top.qcow2'), '-l', 'before-update') };
    expectBytes(fs.readFileSync(at('snapshot.raw')), results.snapshot);
    for (const name of Object.keys(steps))
      if (name.endsWith('.qcow2')) results[name] = await qemuRead(at(name));
    for (const [name, bytes] of Object.entries(results))
      expect(isOneInstant(bytes, initial, guest.changes, acknowledged[name]), name).toBe(true);

    // The chain goes on without the mount.
    await vdmountOk(
      'backup',
      '--bitmap',
      'daily',
      '-b',
      'tuesday.qcow2',
      at('top.qcow2'),
      at('wednesday.qcow2'),
    );
    await expectQcow2(at('wednesday.qcow2'), disk.model);
    const audit = fs.readFileSync(at('audit'), 'utf8').trim().split('\n').map(JSON.parse);
    const job = { command: 'backup --bitmap daily', targets: [at('monday.qcow2')], pid: process.pid };
    expect(audit.filter((line) => line.job?.targets?.[0] === at('monday.qcow2'))).toMatchObject([
      { event: 'job-start', job },
      { event: 'job-end', job, message: 'backup --bitmap daily is done' },
    ]);
  },
);

test.each([
  ['an ephemeral mount', ['--ephemeral'], /ephemeral, so its snapshots would be lost.*vdmount convert/],
  [
    'a raw image that is written in place',
    ['--writable', '--in', 'raw'],
    /only a qcow2 holds snapshots.*--overlay/,
  ],
  ['an xmount cache', ['--overlay', 'CACHE'], /only a qcow2 holds snapshots.*xmount-cache/],
  ['a read-only mount', [], /read-only, so its snapshots cannot change/],
])('convert saves %s, and snapshot says why it cannot', async (_, args, reason) => {
  const at = scratch();
  fs.writeFileSync(at('base.raw'), initial);
  if (args.includes('CACHE')) {
    fs.mkdirSync(at('x'));
    await run('xmount', ['--in', 'raw', at('base.raw'), '--cache', at('cache'), at('x')]);
    await run('umount', [at('x')]);
  }
  const disk = await mounted(
    at,
    args.map((word) => word.replace('CACHE', at('cache'))),
  );
  if (args.length > 0) await disk.write(noise(3 * MiB, 1), 1000);
  const before = Buffer.from(disk.model);
  atFirstWrite(async () => args.length > 0 && disk.write(noise(SIZE - 777, 2), 777));
  await vdmountOk('convert', '-O', 'qcow2', disk.path, at('saved.qcow2'));
  await expectQcow2(at('saved.qcow2'), before);
  await fails(['snapshot', '-c', 'a', disk.path], reason);
  expect(await vdmountOk('info', disk.path)).toContain('base.raw');
  if (args.includes('--ephemeral'))
    await fails(['commit', disk.path], /its image is a temporary overlay.*"vdmount convert"/);
});

test('an image that QEMU writes for a mount points to the mountpoint', async () => {
  const at = scratch();
  await qemuImg('create', '-f', 'vdi', at('disk.vdi'), '1M');
  await mount(['--writable', at('disk.vdi')], at('mnt'));
  await fails(['convert', at('disk.vdi'), at('copy')], new RegExp(`name the mountpoint ${at('mnt')} `));
});

test('several mounts are one transaction', async () => {
  const at = scratch();
  const disks = [];
  for (const name of ['a', 'b']) {
    disks.push(await mounted(at, ['--overlay', at(`${name}.qcow2`)], { name }));
    await vdmountOk('bitmap', '--add', at(name), 'daily');
  }
  const backup = (day, previous) => [
    ...['backup', '--bitmap', 'daily'],
    ...(previous ? ['-b', `a${previous}`, '-b', `b${previous}`] : []),
    ...[at('a'), at(`a${day}`), at('b'), at(`b${day}`)],
  ];

  // The guest writes each number to a and then to b. One mount is late for the first try at an instant.
  let counting = true;
  const counter = (async () => {
    for (let count = 1; counting; count++)
      for (const disk of disks) await disk.write(Buffer.from(new Uint32Array([count]).buffer), 0);
  })();
  const { call } = RunningMount.prototype;
  let takes = 0;
  const late = vi.spyOn(RunningMount.prototype, 'call').mockImplementation(async function (...args) {
    if (args[0] === 'take' && ++takes === 2) await new Promise((resolve) => setTimeout(resolve, 200));
    return call.apply(this, args);
  });
  await until(() => disks[1].model.readUInt32LE() !== initial.readUInt32LE());
  await vdmountOk(...backup(1)).finally(() => late.mockRestore());
  counting = false;
  await counter;
  const [a, b] = [await qemuRead(at('a1')), await qemuRead(at('b1'))].map((bytes) => bytes.readUInt32LE());
  expect([0, 1]).toContain(a - b);
  expect(takes).toBeGreaterThan(2);

  // The second target is full, and then the second bitmap cannot be cleared.
  for (const disk of disks) await disk.write(noise(5000, 1), 2 * MiB);
  const restore = atFirstWrite(
    async () => {
      for (const disk of disks) await disk.write(noise(5000, 2), 5 * MiB);
      throw new VdmountError('ENOSPC', 'no space left on device');
    },
    (label) => label === at('b2'),
  );
  await fails(backup(2, 1), /no space left/);
  restore();
  const { connect } = RunningMount;
  const broken = vi.spyOn(RunningMount, 'connect').mockImplementation(async (...args) => {
    const mount = await connect(...args);
    const { connection } = mount;
    const call = connection.call.bind(connection);
    if (mount.label === at('b'))
      connection.call = (name, ...rest) =>
        name === 'clearBitmap'
          ? Promise.reject(new VdmountError('EIO', 'its overlay failed'))
          : call(name, ...rest);
    return mount;
  });
  await fails(backup(2, 1), /its overlay failed/).finally(() => broken.mockRestore());
  expect(fs.readdirSync(at()).filter((name) => /^\.?[ab]2/.test(name))).toEqual([]);

  await fails(['backup', '--bitmap', 'daily', '-b', 'b1', at('a'), at('a2')], /b1 is not its last backup/);
  await vdmountOk(...backup(2, 1));
  await expectQcow2(at('a2'), disks[0].model);
  await expectQcow2(at('b2'), disks[1].model);
  await fails(['backup', '--bitmap', 'daily', '-b', 'a1', at('a'), at('a3')], /another has been made since/);

  // Bits go from one mount to another, and into a copy.
  await disks[0].write(noise(10), MiB);
  await disks[1].write(noise(10), 3 * MiB);
  await vdmountOk('bitmap', '--merge', 'daily', '-b', at('a'), at('b'), 'daily');
  await vdmountOk('convert', '--bitmaps', '-O', 'qcow2', at('b'), at('copy.qcow2'));
  await disks[1].unmount();
  const noted = [MiB, 3 * MiB].map((start) => [start, start + 65536]);
  for (const name of ['b.qcow2', 'copy.qcow2'])
    expect(await qemuDirtyRanges(at(name), 'daily')).toEqual(noted);
});

test('an interrupt, a kill or an unmount ends a job, and leaves nothing behind', async () => {
  const at = scratch();
  const disk = await mounted(at, ['--overlay', at('top.qcow2'), '--audit', at('audit')]);
  await vdmountOk('bitmap', '--add', disk.path, 'daily');
  const { pid } = await status(disk.path);
  const silent = createServer((socket) => socket.on('error', () => {})).listen(0, '127.0.0.1');
  await once(silent, 'listening');
  onTestFinished(() => void silent.close());
  const previous = `http://127.0.0.1:${silent.address().port}/previous.qcow2`;

  for (const [turn, signal] of ['SIGINT', 'SIGKILL'].entries()) {
    const stuck = once(silent, 'connection');
    const job = start(process.execPath, [
      CLI,
      'backup',
      '--bitmap',
      'daily',
      '-b',
      previous,
      disk.path,
      at('new'),
    ]);
    await stuck;
    await disk.write(noise(100, turn), turn * MiB);
    expect(await vdmountOk('status', disk.path)).toContain(
      `backup --bitmap daily into ${at('new')} (process ${job.child.pid}`,
    );
    expect(temporaryFiles(pid)).toHaveLength(1);
    await fails(['bitmap', '--clear', disk.path, 'daily'], /another job is using the bitmap daily/);
    job.child.kill(signal);
    await job.done;
    await until(async () => (await status(disk.path)).jobs.length === 0, 'the job to end');
    expect(temporaryFiles(pid)).toEqual([]);
  }

  atFirstWrite(disk.unmount);
  await fails(
    ['backup', '--bitmap', 'daily', disk.path, at('new')],
    /cancelled, because the mount is ending/,
  );
  expect(fs.readdirSync(at()).filter((name) => name.includes('new'))).toEqual([]);
  await expectQcow2(at('top.qcow2'), disk.model);
  expect(await qemuDirtyRanges(at('top.qcow2'), 'daily')).toEqual(
    [0, MiB].map((start) => [start, start + 65536]),
  );
  const failures = fs.readFileSync(at('audit'), 'utf8').match(/(?<="failure":")[^"]*/g);
  expect(failures.filter((text) => !text.includes('another job'))).toEqual(
    [/interrupted/, /killed/, /mount is ending/].map((text) => expect.stringMatching(text)),
  );
});

test('a job gives way when space runs out, and no write of the guest fails', async () => {
  const at = scratch();
  fs.mkdirSync(at('small'));
  await run('mount', ['-t', 'tmpfs', '-o', 'size=10m', 'small', at('small')]);
  const disk = await mounted(at, ['--overlay', at('small/top.qcow2')], { env: { TMPDIR: at('small') } });
  await disk.write(noise(4 * MiB, 1), 0);

  // The old bytes fit, and then the guest's new ones do not.
  let writing;
  const restore = atFirstWrite(async () => {
    await disk.write(noise(4 * MiB, 2), 0);
    writing = disk.write(noise(3 * MiB, 3), 4 * MiB);
    await until(async () => (await status(disk.path)).jobs.length === 0, 'the job to be cancelled');
  });
  await fails(['convert', disk.path, at('copy')], /no space left for the guest's writes/);
  await writing;
  restore();

  atFirstWrite(() => disk.write(noise(7 * MiB, 4), 0));
  await fails(['convert', disk.path, at('copy')], /cannot keep the old bytes.*no space left/);
  await disk.unmount();
  fs.copyFileSync(at('small/top.qcow2'), at('top.qcow2'));
  await qemuImg('rebase', '-u', '-b', 'base.raw', '-F', 'raw', at('top.qcow2'));
  await expectQcow2(at('top.qcow2'), disk.model);
});

test('what cannot be done is refused, with the way to do it', async () => {
  const at = scratch();
  const disk = await mounted(at);
  const advice = new RegExp(
    `running guest.*"vdmount unmount ${disk.path}", and then name ${at('top.qcow2')}`,
  );
  await fails(['snapshot', '-a', 'one', disk.path], advice);
  await fails(['resize', disk.path, '1G'], advice);
  await fails(['commit', disk.path], advice);
  await fails(['rebase', '-b', 'base.raw', disk.path], advice);
  for (const args of [['snapshot', '-c', 'one'], ['info'], ['resize', '--shrink']])
    await fails(
      [...args, at('top.qcow2'), ...(args[0] === 'resize' ? ['1M'] : [])],
      new RegExp(`name the mountpoint ${disk.path} `),
    );
  await fails(['check', disk.path], /mnt: this is a mountpoint, which only snapshot, .* name an image/);
  await fails(['convert', '-O', 'qcow2', disk.path, at('top.qcow2')], /part of the input/);
  await fails(['convert', disk.path, at('base.raw')], /part of the input/);
  await fails(['snapshot', '-d', 'none', disk.path], /mnt: there is no snapshot none/);
  await fails(['backup', '--bitmap', 'none', disk.path, at('new')], /mnt: there is no bitmap none/);

  await vdmountOk('snapshot', '-c', 'one', disk.path);
  const { changeSnapshot } = await import('../../src/commands/edit/snapshot.js');
  atFirstWrite(() =>
    expect(changeSnapshot(disk.path, 'delete', 'one')).rejects.toThrow(
      /another job is using the snapshot one/,
    ),
  );
  await vdmountOk('convert', '-l', 'one', disk.path, at('one.raw'));
});

test("only the owner and root may ask, and a target is made with the asker's rights", async () => {
  const at = scratch();
  fs.writeFileSync(at('base.raw'), noise(MiB));
  const { root, user } = await machine(at);
  const ok = { code: 0, stderr: '' };
  expect(
    await root('mkdir roots; install -d -o 65534 home home/mnt; vdmount -o allow_other base.raw roots'),
  ).toMatchObject(ok);
  expect((await user('vdmount convert roots home/copy')).stderr).toMatch(/only its owner and root may ask/);
  expect(
    await user('vdmount --overlay home/top.qcow2 base.raw home/mnt; vdmount convert home/mnt home/copy'),
  ).toMatchObject(ok);
  expect((await user('vdmount convert home/mnt copy')).stderr).toMatch(/permission denied/);
  expect(
    await root('vdmount convert home/mnt copy; vdmount unmount roots; vdmount unmount home/mnt'),
  ).toMatchObject(ok);
  expect([at('home/copy'), at('copy')].map((path) => fs.statSync(path).uid)).toEqual([65534, 0]);
  expectBytes(fs.readFileSync(at('copy')), noise(MiB));
});
