// What an encrypted image holds reaches no overlay in the clear.
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { vdmount } from '../commands/in-process.js';
import { expectBytes } from '../support/data.js';
import { mount } from '../support/mount.js';
import { qemuImg, qemuIo, run, vdmount as command } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { convert, KINDS, MiB, PASSPHRASE, readWithQemu } from './images.js';

const bytes = Buffer.alloc(MiB, 'SECRET');
const locked = (at) => convert(at, bytes, "it's locked", ...KINDS['qcow2 with AES']);
const clearOverlay = (at, base, name) =>
  qemuImg(
    'create',
    '-f',
    'qcow2',
    '-u',
    '-b',
    base,
    '-F',
    base.endsWith('raw') ? 'raw' : 'qcow2',
    at(name),
    MiB,
  );

async function refusalOf(at, ...args) {
  fs.mkdirSync(at('mnt'), { recursive: true });
  const { code, stderr } = await command(['--key-file', 'key', ...args, 'mnt'], { cwd: at() });
  expect(code).not.toBe(0);
  return stderr;
}

test('no command makes a clear overlay on it, or copies its data into one', async () => {
  const at = scratch();
  await locked(at);
  await clearOverlay(at, 'source.raw', 'on-raw');
  await qemuImg('bitmap', '--add', at('on-raw'), 'b');
  fs.copyFileSync(at('on-raw'), at('on-locked'));
  await qemuImg('rebase', '-u', '-b', "it's locked", '-F', 'qcow2', at('on-locked'));
  const before = fs.readdirSync(at());
  for (const [name, ...args] of [
    ['create', '-f', 'qcow2', '-b', "it's locked", 'new'],
    ['create', '-f', 'qcow2', '-b', 'on-locked', 'new'],
    ['convert', '-O', 'qcow2', '-B', "it's locked", 'source.raw', 'new'],
    ['rebase', '-b', "it's locked", 'on-raw'],
    ['rebase', '-b', 'source.raw', 'on-locked'],
    ['rebase', '-b', '', 'on-locked'],
    ['resize', 'on-locked', '2M'],
    ['backup', '--bitmap', 'b', 'on-locked', 'new'],
  ]) {
    const { code, stderr } = await vdmount([name, '--key-file', 'key', ...args], { cwd: at() });
    expect([args, code, stderr]).toEqual([args, 1, expect.stringContaining('in the clear')]);
  }
  expect(fs.readdirSync(at())).toEqual(before);
  for (const name of ['on-locked', 'on-raw'])
    expect(fs.readFileSync(at(name)).includes('SECRET')).toBe(false);
});

test('a clear overlay that is already there shows what it holds, and takes no writes', async () => {
  const at = scratch();
  const { keyFile } = await locked(at);
  await clearOverlay(at, 'source.raw', 'old');
  await qemuIo(at('old'), 'qcow2', 'write -P 7 0 64k');
  await qemuImg('rebase', '-u', '-b', "it's locked", '-F', 'qcow2', at('old'));
  expect(await refusalOf(at, '--writable', 'old')).toContain('in the clear');
  expect(await refusalOf(at, '--owcache', 'old', "it's locked")).toContain('in the clear');
  const mounted = await mount(
    ['--key-file', keyFile, '--accept-base', '--name', 'd', '--overlay', at('old'), at("it's locked")],
    at('mnt'),
  );
  expectBytes(fs.readFileSync(mounted.path('d')), Buffer.from(bytes).fill(7, 0, 65536));
  expect(() => fs.openSync(mounted.path('d'), 'r+')).toThrow(/EACCES|EROFS/);
  await mounted.unmount();
});

test("a mount's refusal prints a command that makes an encrypted overlay", async () => {
  const at = scratch();
  const { keyFile } = await locked(at);
  fs.writeFileSync(at('KEYFILE'), PASSPHRASE);
  const message = await refusalOf(at, '--overlay', 'new', "it's locked");
  expect(fs.existsSync(at('new'))).toBe(false);
  // Left to itself, qemu-img spends seconds on timing the hash.
  const quick = '-o encrypt.iter-time=10,encrypt.hash-alg=sha512 -u';
  await run('sh', ['-c', /qemu-img create.*/.exec(message)[0].replace(' -u', ` ${quick}`)], { cwd: at() });
  expect(await refusalOf(at, '--overlay', 'OVERLAY', "it's locked")).toContain('with --writable');
  const mounted = await mount(['--writable', '--key-file', keyFile, '--name', 'd', at('OVERLAY')], at('mnt'));
  fs.writeFileSync(mounted.path('d'), 'changed', { flag: 'r+' });
  await mounted.unmount();
  expect(fs.readFileSync(at('OVERLAY')).includes('SECRET')).toBe(false);
  const read = await readWithQemu(at, `${at('OVERLAY')},backing.encrypt.key-secret=key`, 'qcow2', true);
  expectBytes(read, Buffer.from(bytes).fill('changed', 0, 7));
});

test('the refusals of LUKS2, which QEMU cannot write, advise only --ephemeral', async () => {
  const at = scratch();
  const format =
    'truncate -s 2M volume; printf key > key; /sbin/cryptsetup luksFormat -q --disable-locks --pbkdf pbkdf2 ' +
    '--pbkdf-force-iterations 1000 --luks2-keyslots-size 512k --offset 2048 volume key';
  await run('sh', ['-ec', format], { cwd: at() });
  for (const flags of [['--overlay', 'new'], ['--writable']]) {
    const message = await refusalOf(at, ...flags, 'volume');
    expect(message).toContain('with --ephemeral');
    expect(message).not.toMatch(/--writable|--in raw|qemu-img create/);
  }
});
