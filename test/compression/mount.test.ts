// Compressed images through real mounts.
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { makeBootable, noteAfter } from '../../examples/support/guest.js';
import { MiB } from '../../src/base/units.js';
import { boot } from '../boot/machine.js';
import { datagrams, start } from '../service/harness.js';
import { put } from '../support/containers.js';
import { expectBytes, noise } from '../support/data.js';
import { faultyHttp } from '../support/faulty-http.js';
import { mount } from '../support/mount.js';
import { nginx } from '../support/nginx.js';
import { CLI, qemuImg, run, until, vdmount } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { pack, quickDisk } from './packers.js';

const BYTES = quickDisk(MiB);

test('an .img.xz on a server boots as a VDI, and its overlay keeps the changes', async () => {
  const at = scratch();
  put(at('disk.img.xz'), pack('xz -0 --block-size=2560k', makeBootable(quickDisk(6 * MiB), 'an xz file')));
  const url = (await nginx(at())).url('disk.img.xz');
  for (const boots of [1, 2]) {
    const mounted = await mount(['--out', 'vdi', '--overlay', at('o.qcow2'), url], at('mnt'));
    const printed = await boot(['-drive', `file=${mounted.path('disk.vdi')},format=vdi`]);
    await mounted.unmount();
    expect(printed).toBe(`guest: booted from an xz file\nguest: wrote ${noteAfter(boots)}\n`);
  }
  // It would take the compressed bytes for the disk.
  await expect(qemuImg('map', at('o.qcow2'))).rejects.toThrow('Unknown driver');
});

test('a mount that goes to the background draws its progress on the terminal', async () => {
  const at = scratch();
  fs.mkdirSync(at('mnt'));
  const command = `'${process.execPath}' '${CLI}' '${put(at('d.img.zst'), pack('zstd -1', BYTES))}' '${at('mnt')}'`;
  const screen = await run('script', ['-qec', command, '/dev/null']);
  expect(screen).toMatch(/unpacked once into.*\n.*Unpacking \[\.+\] +0%/s);
  expectBytes(fs.readFileSync(at('mnt/d.dd')), BYTES);
  await vdmount(['unmount', at('mnt')]);
});

test('systemd is asked to wait for a pass, and a stop during it leaves nothing', async () => {
  const [at, server] = [scratch(), await faultyHttp(pack('gzip -1', noise(12 * MiB)))];
  server.answer = ({ start, end, serve }) => (start <= 6 * MiB && end > 6 * MiB) || serve();
  fs.mkdirSync(at('mnt'));
  const heard = await datagrams(at('notify'));
  const env = { NOTIFY_SOCKET: at('notify'), CACHE_DIRECTORY: at('vdmount') };
  const { child, done } = start(process.execPath, [CLI, '-f', server.url('d.gz'), at('mnt')], { env });
  await until(() => heard().length > 0);
  expect(heard()[0]).toMatch(/^EXTEND_TIMEOUT_USEC=\d+\nSTATUS=.*d\.gz: indexing, 0%/);
  child.kill('SIGTERM');
  await done;
  expect(fs.readdirSync(at('vdmount/unpacked-v1'))).toEqual([]);
});

test('a pass stops before it fills the file system, and says what to do', async () => {
  const at = scratch();
  fs.mkdirSync(at('small'));
  await run('mount', ['-t', 'tmpfs', '-o', 'size=1m,mode=700', 'none', at('small')]);
  const path = put(at('d.zst'), pack('zstd -1', quickDisk(2 * MiB)));
  const { code, stderr } = await vdmount(['info', '--unpack-cache', at('small'), path]);
  expect([code, stderr]).toEqual([1, expect.stringMatching(/cannot unpack it into .*--unpack-cache names/)]);
  expect(fs.readdirSync(at('small/unpacked-v1'))).toEqual([]);
});
