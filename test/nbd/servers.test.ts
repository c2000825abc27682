import { copyFileSync, mkdirSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { ChangedError, TransientError } from '../../src/sources/remote/object.js';
import { diskLike, expectBytes, expectDisk, expectImage, readRange } from '../support/data.js';
import { nbdkit, nbdObject, qemuNbd } from '../support/nbd.js';
import { qemuImg, qemuIo, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const MiB = 2 ** 20;

function rawFile(size = MiB) {
  const at = scratch();
  const bytes = diskLike(size);
  writeFileSync(at('disk'), bytes);
  return { at, bytes, path: at('disk') };
}

test('every spelling reaches the export', async () => {
  const { at, bytes, path } = rawFile(64 * 1024);
  const name = '/a dísk/../1';
  const socket = at('a+b.sock');
  await qemuNbd(socket, ['-r', '-f', 'raw', '-x', name, path]);
  const { port } = await nbdkit(['file', `dir=${at()}`]);
  const json = (value) => `json:${JSON.stringify(value)}`;
  const inet = { type: 'inet', host: '127.0.0.1', port: `${port}` };
  for (const spelling of [
    `nbd://127.0.0.1:${port}/disk`,
    `nbd+tcp://localhost:${port}/disk`,
    `nbd:127.0.0.1:${port}:exportname=disk`,
    `nbd+unix:///${encodeURI(name)}?socket=${socket}`,
    `nbd:unix:${socket}:exportname=${name}`,
    json({ driver: 'raw', file: { driver: 'nbd', server: inet, export: 'disk' } }),
    json({ driver: 'nbd', 'server.type': 'unix', 'server.path': socket, export: name }),
    json({ 'file.driver': 'nbd', 'file.host': '127.0.0.1', 'file.port': `${port}`, 'file.export': 'disk' }),
  ]) {
    await expectImage(spelling, bytes);
  }
});

const strict = ['blocksize-minimum=4096', 'blocksize-maximum=64K', 'blocksize-error-policy=error'];
test.each([
  ['structured replies, an odd size', 5 * MiB + 77, [], []],
  ['simple replies', MiB + 1, ['--no-sr'], []],
  ['plain newstyle', MiB, ['--mask-handshake=0'], []],
  ['oldstyle', MiB, ['--oldstyle'], []],
  ['enforced block sizes', MiB, ['--filter=blocksize-policy'], strict],
])('nbdkit with %s', async (_, size, options, parameters) => {
  const { bytes, path } = rawFile(size);
  const { url } = await nbdkit([...options, 'file', path, ...parameters]);
  await expectDisk(await nbdObject(url), bytes);
});

test('qemu-nbd: holes in reads and in block status, beyond 4 GiB', async () => {
  const at = scratch();
  const far = 2 ** 33;
  await qemuImg('create', '-f', 'qcow2', at('disk'), '10G');
  await qemuIo(at('disk'), 'qcow2', `write -P 7 ${far} 64k`);
  await qemuNbd(at('socket'), ['-r', at('disk')]);
  const disk = await nbdObject(`nbd:unix:${at('socket')}`);
  expectBytes(await readRange(disk, far - 99, 65_536 + 200), Buffer.alloc(65_736).fill(7, 99, 65_635));
  const data = [];
  for await (const extent of disk.extents(3, disk.size - 3)) if (extent.kind === 'data') data.push(extent);
  expect(data).toMatchObject([{ offset: far, length: 65_536 }]);
});

test('a hole that is not said to be zeros is data', async () => {
  const { at, bytes, path } = rawFile();
  writeFileSync(at('extents'), '0 512K hole\n512K 512K\n');
  const { url } = await nbdkit(['--filter=extentlist', 'file', path, `extentlist=${at('extents')}`]);
  await expectDisk(await nbdObject(url), bytes);
});

test('an unknown export is refused with those on offer', async () => {
  const { at, path } = rawFile();
  await qemuNbd(at('socket'), ['-r', '-f', 'raw', '-x', 'system', path]);
  await expect(nbdObject(`nbd+unix:///sytsem?socket=${at('socket')}`)).rejects.toMatchObject({
    code: 'ENOENT',
    message: 'the NBD server has no export "sytsem"; it offers "system"',
  });
});

test('a read error is final, and leaves the connection usable', async () => {
  const { at, bytes, path } = rawFile();
  const faults = ['error-pread-rate=100%', `error-pread-file=${at('failing')}`];
  const disk = await nbdObject((await nbdkit(['--filter=error', 'file', path, ...faults])).url);
  await expectDisk(disk, bytes);
  writeFileSync(at('failing'), '');
  const error = await readRange(disk).catch((thrown) => thrown);
  expect(error).toMatchObject({ code: 'EIO' });
  expect(error).not.toBeInstanceOf(TransientError);
  rmSync(at('failing'));
  await expectDisk(disk, bytes);
});

test('a restart passes, but not one that changes the size', async () => {
  const { bytes, path } = rawFile();
  let server = await nbdkit(['file', path]);
  const disk = await nbdObject(server.url);
  const stop = async () => {
    await server.stop('SIGKILL');
    for (let turn = 0; turn < 2; turn++) await expect(readRange(disk)).rejects.toThrow(TransientError);
  };
  await stop();
  server = await nbdkit(['file', path], server.port);
  await expectDisk(disk, bytes);
  await stop();
  truncateSync(path, 2 * MiB);
  server = await nbdkit(['file', path], server.port);
  const error = await readRange(disk).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(ChangedError);
});

test('TLS is verified, required where asked for, and never dropped', async () => {
  const { at, bytes, path } = rawFile();
  mkdirSync(at('pki'));
  const caFile = at('pki/ca-cert.pem');
  await run('openssl', [
    ...'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test'.split(' '),
    ...[
      '-addext',
      'subjectAltName=IP:127.0.0.1,DNS:disks',
      '-keyout',
      at('pki/server-key.pem'),
      '-out',
      caFile,
    ],
  ]);
  copyFileSync(caFile, at('pki/server-cert.pem'));
  const { port } = await nbdkit(['--tls=require', `--tls-certificates=${at('pki')}`, 'file', path]);
  const url = `nbds://127.0.0.1:${port}`;
  await expectDisk(await nbdObject(url, { caFile }), bytes);
  await expectDisk(await nbdObject(url, { insecure: true }), bytes);
  await expect(nbdObject(url)).rejects.toThrow(/self.signed.*--ca-file/);
  await expect(nbdObject(`nbds://localhost:${port}`, { caFile })).rejects.toThrow(/TLS.*localhost/);
  await expectDisk(await nbdObject(`nbds://localhost:${port}?tls-hostname=disks`, { caFile }), bytes);
  await expect(nbdObject(`${url}?tls-hostname=other`, { caFile })).rejects.toThrow(/TLS.*other/);
  await expect(nbdObject(`${url}?tls-verify-peer=0`)).rejects.toThrow(/self.signed/);
  await expect(nbdObject(url, { caFile: '/dev/null' })).rejects.toThrow(/no PEM certificate/);
  await expect(nbdObject(`nbd://127.0.0.1:${port}`)).rejects.toThrow('requires TLS');
  const plain = await nbdkit(['--tls=off', 'file', path]);
  await expect(nbdObject(`nbds://127.0.0.1:${plain.port}`)).rejects.toThrow('does not offer TLS');
});
