// What proves a base to be its overlay's own, and the one command that goes on where nothing does.
import {
  chmodSync,
  closeSync,
  mkdirSync,
  openSync,
  readFileSync,
  renameSync,
  rmSync,
  truncateSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { openImage } from '../../src/index.js';
import { expectImage, noise } from '../support/data.js';
import { faultyHttp } from '../support/faulty-http.js';
import { mount } from '../support/mount.js';
import { nginx } from '../support/nginx.js';
import { expectQcow2, qemuRead } from '../support/qcow2.js';
import { qemuImg, qemuIo, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { byXmount, withXmount } from '../support/xmount.js';
import { followAdvice, writeOverlay } from './family.js';
import { vdmount, vdmountOk } from './in-process.js';

const quiet = { code: 0, stderr: '' };
const refusal = (text) => ({ code: 1, stderr: expect.stringContaining(text) });
const opening = (...args) => vdmount(['map', ...args]);

/** Too large to be hashed whole, so that only its stamp can prove it. */
function largeBase(path) {
  writeFileSync(path, noise(64 * KiB));
  truncateSync(path, 65 * MiB);
}

/** Changes bytes that lie between the samples. */
function poke(path, text = 'changed') {
  const fd = openSync(path, 'r+');
  writeSync(fd, text, 257 * KiB);
  closeSync(fd);
}

/** The API's refusal, in the form of a command's. */
async function refusalOf(name, options) {
  const error = await openImage(name, options).then(expect.unreachable, (error) => error);
  expect(error.code).toBe('ESTALE');
  return { stderr: error.message };
}

const opens = async (name, options) => (await openImage(name, options)).close();

test('every command but info refuses a base that was written, and changes nothing', async () => {
  const at = scratch();
  const top = at('top.qcow2');
  largeBase(at('base.raw'));
  await vdmountOk('create', '-b', 'base.raw', top);
  await vdmountOk('bitmap', '--add', top, 'b');
  poke(at('base.raw'));
  const before = readFileSync(top);
  for (const args of [
    ['convert', top, at('out')],
    ['dd', `if=${top}`, `of=${at('out')}`],
    ['compare', top, at('base.raw')],
    ['measure', top],
    ['verify', top],
    ['check', top],
    ['create', '-b', top, at('out')],
    ['backup', '--bitmap', 'b', top, at('out')],
    ['commit', top],
    ['rebase', '-b', '', top],
    ['resize', top, '+1M'],
    ['snapshot', '-c', 's', top],
    ['bitmap', '--clear', top, 'b'],
    ['amend', '-o', 'lazy_refcounts=on', top],
  ]) {
    const { code, stderr } = await vdmount(args);
    expect(code, args[0]).not.toBe(0);
    expect(stderr, args[0]).toContain(`with: vdmount rebase -u --accept-base ${top}\n`);
  }
  expect(readFileSync(top).equals(before)).toBe(true);
  await followAdvice(await vdmount(['info', top]));
  expect(await opening(top)).toMatchObject(quiet);
});

test('a base that moves or is unpacked from a tar leaves the whole chain above it quiet', async () => {
  const at = scratch();
  mkdirSync(at('old'));
  largeBase(at('old/base.raw'));
  await vdmountOk('create', '-b', 'base.raw', at('old/middle.qcow2'));
  await vdmountOk('create', '-b', 'middle.qcow2', at('old/top.qcow2'));
  await run('tar', ['-cSf', at('old.tar'), '-C', at('old'), '.']);
  await run('tar', ['-xf', at('old.tar'), '-C', at()]);
  expect(await opening(at('top.qcow2'))).toMatchObject(quiet);

  renameSync(at('old/base.raw'), at('moved.raw'));
  for (const args of [
    ['rebase', '-u', '-b', at('moved.raw')],
    ['snapshot', '-c', 's'],
  ]) {
    expect(await vdmount([...args, at('old/middle.qcow2')])).toMatchObject(quiet);
    expect(await opening(at('old/top.qcow2'))).toMatchObject(quiet);
  }
  await qemuIo(at('old/middle.qcow2'), 'qcow2', 'write 257k 1k');
  expect(await opening(at('old/top.qcow2'))).toMatchObject(refusal('was modified or copied'));
});

test('rebase -u compares a copy with its original, and needs consent for anything else', async () => {
  const at = scratch();
  const top = at('top.qcow2');
  for (const name of ['base', 'copy', 'relative', 'late']) largeBase(at(`${name}.raw`));
  poke(at('relative.raw'));
  await qemuImg('create', '-f', 'qcow2', '-b', 'base.raw', '-F', 'raw', top);
  const relink = (name) => vdmount(['rebase', '-u', '-b', name, top]);
  expect(await relink('relative.raw')).toMatchObject(refusal('has other content'));
  expect(await relink('copy.raw')).toMatchObject(quiet);
  expect(await relink('')).toMatchObject(refusal('with no base'));
  await run('touch', ['-r', at('copy.raw'), at('relative.raw')]);
  expect(await relink('relative.raw')).toMatchObject(refusal('has other content'));
  rmSync(at('copy.raw'));
  await run('touch', [at('late.raw')]);
  await followAdvice(await relink('late.raw'));
  expect(await opening(top)).toMatchObject(quiet);
});

test("one command accepts a change deep in a chain, also below QEMU's overlay", async () => {
  const at = scratch();
  largeBase(at('base.raw'));
  await vdmountOk('create', '-b', 'base.raw', at('middle.qcow2'));
  await qemuImg('create', '-f', 'qcow2', '-b', 'middle.qcow2', '-F', 'qcow2', at('top.qcow2'));
  poke(at('base.raw'));
  await followAdvice(await opening(at('top.qcow2')));
  expect(await opening(at('top.qcow2'))).toMatchObject(quiet);
  expect(await opening(at('middle.qcow2'))).toMatchObject(refusal('was modified'));
});

test('a stack is accepted alone, and when it is named with another offset', async () => {
  const at = scratch();
  const overlay = at('top.qcow2');
  writeFileSync(at('d.raw'), noise(MiB));
  const stack = { inputs: [{ files: [at('d.raw')] }], offset: 512 };
  await writeOverlay(overlay, stack, Buffer.from('x'), 0);
  poke(at('d.raw'));
  await followAdvice(await opening(overlay));
  await opens(at('d.raw'), { overlay, offset: 512 });
  await followAdvice(await refusalOf(at('d.raw'), { overlay, offset: 1024 }));
  await opens(at('d.raw'), { overlay, offset: 1024 });
  await refusalOf(at('d.raw'), { overlay, offset: 2048 });
});

test('an overlay that is read-only is accepted as it was seen, and its sibling is not', async () => {
  const at = scratch();
  writeFileSync(at('base.raw'), noise(MiB));
  for (const name of ['a', 'b']) await vdmountOk('create', '-b', 'base.raw', at(name));
  chmodSync(at('a'), 0o444);
  const before = readFileSync(at('a'));
  poke(at('base.raw'));
  await followAdvice(await opening(at('a')));
  await expectImage(at('a'), readFileSync(at('base.raw')));
  expect(readFileSync(at('a')).equals(before)).toBe(true);
  await refusalOf(at('b'));
  poke(at('base.raw'), 'again');
  await refusalOf(at('a'));
});

test('overlays that were uploaded answer by samples for what went with them, and for nothing else', async () => {
  const at = scratch();
  const server = await faultyHttp(noise(2 * MiB));
  await vdmountOk('create', '-b', server.url(), at('middle.qcow2'));
  await vdmountOk('create', '-b', 'middle.qcow2', at('top.qcow2'));
  const top = `${(await nginx(at())).url('top.qcow2')}?token=secret`;
  const allowed = ['--allow-ref', server.url()];
  expect(await opening(...allowed, top)).toMatchObject(quiet);
  server.validators = { etag: '"two"' };
  expect(await opening(...allowed, '--assume-unchanged', top)).toMatchObject(quiet);
  const refused = await opening(...allowed, top);
  expect(refused.stderr).not.toContain('secret');
  await followAdvice(refused);
  expect(await opening(...allowed, top)).toMatchObject(quiet);
});

test('an xmount cache is tied to its input, and xmount still reads it', async () => {
  const at = scratch();
  const model = noise(3 * MiB);
  writeFileSync(at('d.raw'), model);
  const args = ['--in', 'raw', at('d.raw'), '--cache', at('cache')];
  await withXmount(args, (folder) => poke(`${folder}/d.dd`, 'xmount'));
  await writeOverlay(at('cache'), at('d.raw'), Buffer.from('ours'), 2 * MiB);
  model.write('xmount', 257 * KiB);
  model.write('ours', 2 * MiB);
  expect((await byXmount(args)).equals(model)).toBe(true);
  await expectImage(at('d.raw'), model, { cache: at('cache') });
  poke(at('d.raw'));
  await followAdvice(await refusalOf(at('d.raw'), { rocache: at('cache') }));
  await expectImage(at('d.raw'), model, { cache: at('cache') });
});

test("convert -n gives QEMU's overlay its record", async () => {
  const at = scratch();
  for (const name of ['base.raw', 'new.raw']) writeFileSync(at(name), noise(MiB));
  await qemuImg('create', '-f', 'qcow2', '-b', 'base.raw', '-F', 'raw', at('top.qcow2'));
  await vdmountOk('convert', '-n', '-O', 'qcow2', at('new.raw'), at('top.qcow2'));
  poke(at('base.raw'));
  await refusalOf(at('top.qcow2'));
});

test('convert -B reads a base that has been replaced since the mount opened it', async () => {
  const at = scratch();
  writeFileSync(at('base.raw'), noise(MiB));
  await mount(['--ephemeral', at('base.raw')], at('mnt'));
  writeFileSync(at('new.raw'), noise(MiB, 2));
  await run('touch', ['-r', at('base.raw'), at('new.raw')]);
  renameSync(at('new.raw'), at('base.raw'));
  await vdmountOk('convert', '-O', 'qcow2', '-B', 'base.raw', at('mnt'), at('out.qcow2'));
  await expectQcow2(at('out.qcow2'), noise(MiB));
});

test.each(['compat=0.10', 'extended_l2=on'])('rebase with %s keeps what snapshots show', async (options) => {
  const at = scratch();
  const top = at('top.qcow2');
  writeFileSync(at('base.raw'), noise(300 * KiB).fill(0, 128 * KiB, 192 * KiB));
  writeFileSync(at('longer.raw'), noise(MiB, 2));
  await vdmountOk('create', '-b', 'base.raw', '-o', options, top, '512k');
  await qemuIo(top, 'qcow2', 'write -P 1 2k 2k');
  await vdmountOk('snapshot', '-c', 's', top);
  const shown = await qemuRead(top);
  await qemuIo(top, 'qcow2', 'write -P 2 0 100k');
  const content = await qemuRead(top);
  for (const name of ['longer.raw', '']) {
    expect(await vdmount(['rebase', '-b', name, top])).toMatchObject(quiet);
    await expectQcow2(top, content);
    expect((await qemuRead(top, '-l', 's')).equals(shown)).toBe(true);
  }
});
