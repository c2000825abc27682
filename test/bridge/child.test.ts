import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync, symlinkSync } from 'node:fs';
import { createServer } from 'node:net';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openImage } from '../../src/index.js';
import { openBridgedWritable } from '../../src/open/bridge/writable.js';
import { Session } from '../../src/open/session.js';
import { diskLike, expectBytes, expectDisk, readRange } from '../support/data.js';
import { qemuImg, until } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { convert, KINDS, MiB, PASSPHRASE, processesWith, readWithQemu, secret } from './images.js';

const bytes = diskLike(MiB);
const dist = (path) => new URL(`../../dist/${path}`, import.meta.url).href;

/** The bridge's folder is on its command line, which tells this test's processes from all others. */
function privateTemp() {
  const at = scratch();
  mkdirSync(at('tmp'));
  vi.stubEnv('TMPDIR', at('tmp'));
  onTestFinished(() => void vi.unstubAllEnvs());
  return {
    at,
    children: () => processesWith(at('tmp', 'vdmount-bridge-')),
    files: () => readdirSync(at('tmp')),
  };
}

/** Runs `body` with a session in a process group of its own. */
function program(body, options) {
  const source = `
    import { openBridgedWritable } from '${dist('open/bridge/writable.js')}';
    import { openImage } from '${dist('api/open.js')}';
    import { Session } from '${dist('open/session.js')}';
    const session = new Session(${JSON.stringify(options)});
    ${body}`;
  const child = spawn(process.execPath, ['--input-type=module', '-e', source], {
    detached: true,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  return child;
}

test('the child shows no key, leaves no file, and ends with the image', async () => {
  const { at, children, files } = privateTemp();
  const image = await openImage(at('image'), await convert(at, bytes, 'image', ...KINDS['qcow2 with AES']));
  expect(children().length).toBeGreaterThan(0);
  expect(JSON.stringify(children())).not.toContain(PASSPHRASE);
  expect(files()).toEqual([]);
  await expectDisk(image, bytes);
  await image.close();
  expect(children()).toEqual([]);
});

test("the child's death gives EIO", async () => {
  const { at, children } = privateTemp();
  await convert(at, bytes, 'image', 'qed');
  const image = await openImage(at('image'));
  process.kill(children().find(({ command }) => command.startsWith('qemu-nbd')).pid, 'SIGKILL');
  await until(() => children().length === 0);
  const message = expect.stringContaining('the bridge has stopped');
  await expect(readRange(image)).rejects.toMatchObject({ code: 'EIO', message });
  await image.close();
});

test('an acknowledged write survives a kill of QEMU itself, and later ones fail', async () => {
  const { at, children } = privateTemp();
  const session = new Session(await convert(at, Buffer.alloc(MiB), 'image', ...KINDS['qcow2 with AES']));
  const { disk } = await openBridgedWritable(session, at('image'));
  await disk.write(bytes, 0);
  process.kill(children().find(({ command }) => command.startsWith('qemu-nbd')).pid, 'SIGKILL');
  await until(() => children().length === 0);
  await expect(disk.write(bytes, 0)).rejects.toMatchObject({ code: 'EIO' });
  await expect(session.close()).rejects.toMatchObject({ code: 'EIO' });
  expectBytes(await readWithQemu(at, at('image'), 'qcow2', true), bytes);
});

test('a missing QEMU is named with its package', async () => {
  const { at, files } = privateTemp();
  await convert(at, bytes, 'image', 'qed');
  mkdirSync(at('bin'));
  for (const tool of ['cat', 'rm', 'sleep']) symlinkSync(`/bin/${tool}`, at('bin', tool));
  vi.stubEnv('PATH', at('bin'));
  await expect(openImage(at('image'), { forceShare: true })).rejects.toThrow(
    'install the package qemu-utils',
  );
  expect(files()).toEqual([]);
});

test.each([['vdi', ''], ['parallels', ''], KINDS['qcow2 with AES']])(
  'after kill -9 the child ends, and %s holds the acknowledged write',
  async (driver, settings) => {
    const { at, children, files } = privateTemp();
    const options = await convert(at, Buffer.alloc(MiB), 'image', driver, settings);
    const child = program(
      `const { disk } = await openBridgedWritable(session, '${at('image')}');
     await disk.write(Buffer.alloc(5000, 7), 300);
     process.kill(process.pid, 'SIGKILL');`,
      options,
    );
    expect(await once(child, 'exit')).toEqual([null, 'SIGKILL']);
    await until(() => children().length === 0);
    expect(files()).toEqual([]);
    const encrypted = settings !== '';
    expectBytes(await readWithQemu(at, at('image'), driver, encrypted), Buffer.alloc(MiB).fill(7, 300, 5300));
    const key = encrypted ? ',encrypt.key-secret=key' : '';
    await qemuImg(
      'check',
      ...secret(),
      '--image-opts',
      `driver=${driver},file.filename=${at('image')}${key}`,
    );
  },
);

test('a child that hangs in opening ends after kill -9 too', async () => {
  const { children, files } = privateTemp();
  const silent = createServer((socket) => socket.on('error', () => {}).resume()).listen(0, '127.0.0.1');
  onTestFinished(() => void silent.close());
  await once(silent, 'listening');
  const child = program(`await openImage('iscsi://127.0.0.1:${silent.address().port}/iqn.test/1');`, {});
  await once(silent, 'connection');
  child.kill('SIGKILL');
  await until(() => children().length === 0);
  expect(files()).toEqual([]);
});

test.each(['SIGINT', 'SIGTERM'])('after %s to our group we can still write and flush', async (signal) => {
  const { at } = privateTemp();
  await convert(at, bytes, 'image', 'vdi');
  const child = program(
    `const { disk } = await openBridgedWritable(session, '${at('image')}');
     await new Promise((resolve) => process.once('${signal}', resolve).kill(0, '${signal}'));
     await disk.write(Buffer.alloc(512, 7), 0);
     await session.close();`,
    {},
  );
  expect(await once(child, 'exit')).toEqual([0, null]);
  expectBytes(await readWithQemu(at, at('image'), 'vdi'), Buffer.from(bytes).fill(7, 0, 512));
});
