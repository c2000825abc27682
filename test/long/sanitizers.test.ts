// The shim under AddressSanitizer and UBSan. A finding goes to the server's stderr, which must stay empty.
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import tmp from 'tmp';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { ADDON_NAMES, buildAddon } from '../../native-shim/build.js';
import { nodeRelease } from '../../scripts/node-release.js';
import { flipped, pack, quickDisk } from '../compression/packers.js';
import { DIST, fioArgs, keepOpen, serve, SERVER, start, xfsIo } from '../fuse/harness.js';
import { put } from '../support/containers.js';
import { expectBytes, noise } from '../support/data.js';
import { attempt, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const MiB = 2 ** 20;
const copy = tmp.dirSync({ prefix: 'vdmount-test', unsafeCleanup: true });
const dist = join(copy.name, 'dist');
let env;

beforeAll(async () => {
  fs.cpSync(DIST, dist, { recursive: true });
  for (const name of ['package.json', 'node_modules'])
    fs.symlinkSync(join(dirname(DIST), name), join(copy.name, name));
  const flags = ['-g', '-O1', '-fno-omit-frame-pointer', '-fsanitize=address,undefined,float-cast-overflow'];
  for (const name of ADDON_NAMES) buildAddon(dist, name, [...flags, '-fno-sanitize-recover=all']);
  const runtime = (await run(process.env.CC ?? 'cc', ['-print-file-name=libasan.so'])).trim();
  // Node leaves much unfreed at exit, on purpose.
  env = { LD_PRELOAD: runtime, ASAN_OPTIONS: 'detect_leaks=0' };
});

afterAll(() => copy.removeCallback());

async function serveSanitized() {
  const files = [
    { name: 'disk', bytes: noise(64 * MiB), writable: true },
    { name: 'part', window: { of: 'disk', offset: 512 }, length: 8 * MiB },
    { name: 'link', target: 'disk' },
  ];
  // Frequent collections free whatever the shim has failed to hold on to.
  const command = [process.execPath, '--gc-interval=5000', SERVER];
  const mount = await serve('native-shim', { dist, env, command, files, scratch: true });
  expect(fs.readFileSync(`/proc/${mount.pid}/maps`, 'utf8')).toMatch(/libubsan/);
  return mount;
}

test('every kind of request', async () => {
  const mount = await serveSanitized();
  await mount.fault({ read: { jitter: true }, write: { jitter: true } });
  await run('fio', fioArgs(mount.path('link'), '--bsrange=512-1m', '--iodepth=200'));
  await xfsIo(
    [],
    mount.path(),
    'fpunch 1 9000',
    'seek -a -r 0',
    'mmap -rw 0 1m',
    'mwrite 0 1m',
    'fsync',
    'statfs',
  );
  expectBytes(
    fs.readFileSync(mount.path('part')),
    fs.readFileSync(mount.at('disk')).subarray(512, 512 + 8 * MiB),
  );

  fs.mkdirSync(mount.path('lock'));
  for (let index = 0; index < 200; index++) {
    fs.writeFileSync(mount.path('new'), 'text');
    fs.renameSync(mount.path('new'), mount.path(`lock/${`${index}`.padStart(255, 'n')}`));
  }
  fs.utimesSync(mount.path('lock'), 2 ** 40, 2 ** 40);
  await run('touch', ['--date=@9000000000000000000', mount.path('lock')]);
  expect(fs.readdirSync(mount.path('lock'))).toHaveLength(200);
  fs.rmSync(mount.path('lock'), { recursive: true });
  await mount.unmount();
  await mount.finished();
});

test.each(['gzip -1', 'bzip2 -1', 'zstd -1', 'xz -0', 'xz -0 --block-size=100k'])(
  'decoding %s',
  async (packer) => {
    const [at, bytes] = [scratch(), quickDisk(3 * MiB)];
    const [raw, packed] = [put(at('d.raw'), bytes), pack(packer, bytes)];
    const command = ['--gc-interval=5000', join(dist, 'bundle/vdmount.cjs'), 'compare', raw];
    const compare = (file) => attempt(process.execPath, [...command, put(at('packed'), file)], { env });
    expect(await compare(packed)).toMatchObject({ code: 0 });
    const { stderr } = await compare(flipped(packed, packed.length / 2));
    expect(stderr).toMatch(/^(vdmount: .*\n)*vdmount: .*checksum is wrong.*\n$/);
  },
);

const ENDINGS = {
  force: (mount) => mount.unmount('force'),
  'lazy, then force': (mount) => mount.unmount('lazy').then(() => mount.unmount('force')),
  'umount -f': (mount) => run('umount', ['--force', '--lazy', '-c', mount.mountpoint]),
};
const rounds = Object.keys(ENDINGS).flatMap((ending) =>
  [true, false].map((stalled) => ({ ending, stalled })),
);

test.each(rounds)('$ending with requests in flight, stalled: $stalled', async ({ ending, stalled }) => {
  const mount = await serveSanitized();
  await keepOpen(mount.path('part'), ['-r'])('pread 0 8m');
  await mount.fault({ read: { jitter: true }, write: { jitter: true } });
  const load = ['--rw=randrw', '--verify=0', '--time_based', '--runtime=600', '--bsrange=4k-1m'];
  const users = [
    start('fio', fioArgs(mount.path(), ...load, '--iodepth=100')),
    start('fio', fioArgs(mount.path(), ...load, '--ioengine=psync', '--iodepth=1', '--numjobs=4')),
    start('fio', fioArgs(mount.path('part'), ...load, '--ioengine=psync', '--iodepth=1', '--direct=0')),
  ];
  await mount.when((state) => state.calls.write > 300);
  if (stalled) {
    await mount.fault({ read: { hold: true }, write: { hold: true } });
    await mount.when((state) => state.held > 5);
    users[1].child.kill('SIGKILL');
  }
  await ENDINGS[ending](mount);
  for (const { done } of users) expect((await done).code).not.toBe(0);
  await mount.fault();
  await mount.finished();
});

// The writes would be libuv's, which no sanitizer was compiled into. Node 20 ends in an order that makes none.
test('Node writes to no freed memory as it ends after a mount through fuse-native', async () => {
  const at = scratch();
  const valgrind = ['valgrind', '--fair-sched=yes', '--undef-value-errors=no', `--log-file=${at('log')}`];
  const node = join(nodeRelease('lts'), 'bin/node');
  const mount = await serve('fuse-native', { command: [...valgrind, node, SERVER], at });
  expectBytes(fs.readFileSync(mount.path()), fs.readFileSync(at('disk')));
  await mount.unmount();
  await mount.finished();
  const log = fs.readFileSync(at('log'), 'utf8');
  expect(log).toContain('ERROR SUMMARY');
  expect(log).not.toContain('Invalid write');
});
