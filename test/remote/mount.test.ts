import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { expectBytes, noise } from '../support/data.js';
import { faults, faultyHttp } from '../support/faulty-http.js';
import { mount } from '../support/mount.js';
import { nginx } from '../support/nginx.js';
import { attempt, run, until, vdmount } from '../support/run.js';
import { mountsUnder, scratch } from '../support/scratch.js';

const bytes = noise(8 * MiB);
const readArgs = (path, block) => [`if=${path}`, 'bs=64k', `skip=${block}`, 'count=1', 'status=none'];

test('a mount with a password and a cache is followed by one with no server', async () => {
  const at = scratch();
  writeFileSync(at('disk.raw'), bytes);
  writeFileSync(at('auth'), 'ann:secret');
  const server = await nginx(at(), { tls: true, auth: 'ann:secret' });
  const url = server.url('disk.raw?ticket=secret');
  const cache = ['--remote-cache', 'cache', '--remote-cache-size', '1G'];
  const access = ['--ca-file', server.caFile, '--auth-file', 'auth', '--retry-for', '2m'];
  const first = await mount([...cache, ...access, '--record-profile', 'profile', url], at('mnt'), {
    cwd: at(),
  });
  expectBytes(await readFile(first.path('disk.dd')), bytes);
  expect(await readFile(first.path('disk.info'), 'utf8')).not.toContain('secret');
  await first.unmount();
  expect(readFileSync(at('profile'), 'utf8')).toMatch(/^vdmount-profile 1\nfile 8388608 disk.raw\n/);
  await server.stop();
  const second = await mount([...cache, '--offline', url], at('mnt'), { cwd: at() });
  expectBytes(await readFile(second.path('disk.dd')), bytes);
});

test('in an outage the overlay is readable, a reader can be interrupted, and unmounting works', async () => {
  const [at, server] = [scratch(), await faultyHttp(bytes)];
  const mounted = await mount(
    ['--overlay', at('top.qcow2'), '--retry-for', '1h', '--read-around', 0, server.url()],
    at('mnt'),
  );
  const path = mounted.path('disk.dd');
  const written = 'kept'.repeat(16 * KiB);
  await run('dd', [`of=${path}`, 'bs=64k', 'seek=50', 'iflag=fullblock', 'conv=notrunc,fsync'], {
    input: written,
  });
  server.answer = faults.stall;
  for (const [block, ...flags] of [[70, 'iflag=direct'], [90]]) {
    const reader = spawn('dd', [...readArgs(path, block), ...flags], { stdio: 'ignore' });
    const ended = once(reader, 'exit');
    await until(() => server.requests.some(({ start }) => start === block * 64 * KiB));
    expect(await run('dd', [...readArgs(path, 50), 'iflag=direct'])).toBe(written);
    // The kernel lets only a signal that kills end the wait for a cached page, and dd catches SIGINT.
    reader.kill('SIGTERM');
    expect(await ended).toEqual([null, 'SIGTERM']);
  }
  await mounted.unmount();
  expect(mountsUnder(at())).toEqual([]);
});

test('a read fails with EIO when the time is up, and works when the server is back', async () => {
  const [at, server] = [scratch(), await faultyHttp(bytes)];
  const flags = ['--in', 'raw', '--retry-for', '0.2', '--read-around', 0];
  const path = (await mount([...flags, server.url()], at('mnt'))).path('disk.dd');
  await server.stop();
  expect((await attempt('dd', readArgs(path, 70))).stderr).toMatch(/Input\/output error/);
  await server.start();
  expectBytes(await readFile(path), bytes);
});

test('a bad time is a usage error', async () => {
  const { code, stderr } = await vdmount(['--retry-for', 'soon', 'a', 'b']);
  expect([code, stderr]).toEqual([2, expect.stringMatching(/Expected seconds/)]);
});
