// What a command may replace or write, and who may read what it makes.
import fs from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { expectBytes, noise } from '../support/data.js';
import { mount } from '../support/mount.js';
import { nginx } from '../support/nginx.js';
import { attempt, CLI, qemuImg, qemuIo, run, vdmount } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { expectRefusal, succeed } from './kinds.js';

const MiB = 1 << 20;
const BYTES = noise(MiB);
const OLD = noise(MiB, 2);
const words = (line) => line.split(' ');
const modeOf = (path) => (fs.statSync(path).mode & 0o777).toString(8);

function setUp() {
  const at = scratch();
  const umask = process.umask(0o022);
  onTestFinished(() => void process.umask(umask));
  fs.writeFileSync(at('source'), BYTES);
  return at;
}

test.each([
  'create -b source @',
  'create -o data_file=@ new 1M',
  'convert source @',
  'convert -O vmdk source @',
  'dd if=source of=@',
])('%s replaces data only with --force, and never a read-only file', async (line) => {
  const at = setUp();
  const args = words(line.replace('@', 'old'));
  fs.writeFileSync(at('old'), OLD);
  await expectRefusal(at, args, /old: the file exists and is not empty.*--force/);
  fs.chmodSync(at('old'), 0o444);
  await expectRefusal(at, [...args, '--force'], /read-only.*chmod u\+w \S+old/);
  expectBytes(fs.readFileSync(at('old')), OLD);
  expect(fs.readdirSync(at()).sort()).toEqual(['old', 'source']);

  fs.chmodSync(at('old'), 0o644);
  await succeed(at, ...args, '--force');
  expect(fs.readFileSync(at('old')).equals(OLD)).toBe(false);
  fs.rmSync(at('new'), { force: true });
  fs.truncateSync(at('old'));
  await succeed(at, ...args);
  expect(fs.statSync(at('old')).size).toBeGreaterThan(0);
});

test('convert -n writes over what is no disk only with --force', async () => {
  const at = setUp();
  fs.writeFileSync(at('sector'), BYTES.subarray(0, 512));
  await qemuImg('create', '-f', 'qcow2', at('image'), '1M');
  const kept = {
    notes: Buffer.from(Array.from({ length: 99 }, (_, line) => `Notes on the case, line ${line}\n`).join('')),
    'photo.jpg': noise(5001),
    damaged: Buffer.concat([fs.readFileSync(at('image')).fill('X', 0, 2)], MiB),
  };
  for (const [name, bytes] of Object.entries(kept)) {
    fs.writeFileSync(at(name), bytes);
    await expectRefusal(at, ['convert', '-n', '-O', 'raw', 'sector', name], /looks like no disk.*--force/);
    expectBytes(fs.readFileSync(at(name)), bytes);
  }
  fs.writeFileSync(at('blank'), Buffer.alloc(5001));
  fs.writeFileSync(at('disk'), OLD);
  for (const target of [['blank'], ['disk'], ['--force', 'notes']]) {
    await succeed(at, 'convert', '-n', 'sector', ...target);
    expectBytes(fs.readFileSync(at(target.at(-1))).subarray(0, 512), BYTES.subarray(0, 512));
  }
});

test('on a terminal only a yes replaces a file, and a yes in a pipe does not', async () => {
  const at = setUp();
  fs.writeFileSync(at('old'), OLD);
  const line = `'${process.execPath}' '${CLI}' convert -q source old`;
  expect((await attempt('sh', ['-c', line], { cwd: at(), input: 'y\n' })).code).toBe(1);
  for (const [input, code, bytes] of [
    ['\n', 1, OLD],
    ['Y\n', 0, BYTES],
  ]) {
    const result = await attempt('script', ['-qec', line, '/dev/null'], { cwd: at(), input });
    expect(result).toMatchObject({ code, stdout: expect.stringMatching(/Replace \S+old \(1 MiB\)\?/) });
    expectBytes(fs.readFileSync(at('old')), bytes);
  }
});

test('dd makes no empty file of a range that was meant to hold something', async () => {
  const at = setUp();
  await expectRefusal(at, words('dd if=source of=out skip=2048'), /the disk has 1048576 bytes/);
  await expectRefusal(at, words('dd if=source of=out skip=8 count=4'), /count includes the skipped/);
  expect(fs.readdirSync(at())).toEqual(['source']);
});

test('a file system without modes takes a private disk only by force', async () => {
  const at = setUp();
  fs.chmodSync(at(), 0o755);
  fs.mkdirSync(at('stick'));
  await run('sh', ['-ec', 'truncate -s 8M ntfs; mkntfs -qFf ntfs; ntfs-3g ntfs stick'], { cwd: at() });
  await succeed(at, ...words('convert source stick/public'));
  fs.chmodSync(at('source'), 0o600);
  await expectRefusal(at, words('convert source stick/private'), /ignores modes.*--force/);
  expect(fs.readdirSync(at('stick'))).toEqual(['public']);
  await expectRefusal(at, words('convert --force source stick/private'), /warning: .*more readable/, 0);
});

test('a key file is no target', async () => {
  const at = setUp();
  fs.writeFileSync(at('key'), 'secret');
  fs.truncateSync(at('source'), 4 * 1024 * 1024);
  const format = 'luksFormat -q --type luks1 --pbkdf-force-iterations 1000 --key-file key source';
  await run('cryptsetup', words(format), { cwd: at() });
  await expectRefusal(at, words('convert --force --key-file key source key'), /part of the input/);
});

test('a name that claims another format needs the format given', async () => {
  const at = setUp();
  for (const [line, advice] of Object.entries({
    'convert source a.qcow2': /pass -O qcow2/,
    'convert source a.VHD': /pass -O vhd/,
    'convert source a.E01': /pass -O ewf, or -O raw/,
    'convert source a.img.gz': /compressed file/,
    'dd if=source of=a.dmg': /does not make that/,
    'create a.raw 1M': /pass -f raw/,
    'create -b source a.vmdk': /pass -f vmdk/,
  }))
    await expectRefusal(at, words(line), advice, 2);
  expect(fs.readdirSync(at())).toEqual(['source']);
  for (const name of ['a.img', 'a.dd', 'a.iso', 'a-flat.vmdk', 'a.qcow2.bak'])
    await succeed(at, 'convert', 'source', name);
  for (const line of ['convert -O vhd source a.VHD', 'convert -O raw source a.E01', 'create top.img 1M'])
    await succeed(at, ...words(line));
  await expectRefusal(at, words('convert -n source top.img'), /is a qcow2 image; pass -O qcow2/, 2);
  await succeed(at, ...words('bitmap --add top.img b'));
  await expectRefusal(at, words('backup --bitmap b top.img b.vdi'), /name it .qcow2/, 2);
});

test('root changes no file that lacks write bits', async () => {
  const at = setUp();
  const qemu = (line) => run('qemu-img', words(line), { cwd: at() });
  fs.mkdirSync(at('mnt'));
  fs.writeFileSync(at('base'), OLD);
  await qemu('create -f vmdk -o subformat=monolithicFlat vm.vmdk 1M');
  await qemu('create -f qcow2 -o data_file=data split 1M');
  await qemu('create -f vdi vdi 1M');
  for (const name of ['top', 'kept']) await succeed(at, 'create', '-b', 'base', name);
  await qemuIo(at('top'), 'qcow2', 'w 0 4k');
  for (const name of ['base', 'kept', 'vm-flat.vmdk', 'data', 'vdi']) fs.chmodSync(at(name), 0o444);
  const state = () => run('sh', ['-c', 'sha256sum base kept top vm* data vdi split'], { cwd: at() });
  const before = await state();
  for (const line of [
    'commit top',
    'resize -f raw base 2M',
    'resize kept 2M',
    'snapshot -c one kept',
    'rebase -u -b source kept',
    'convert -n source base',
    'convert -n -O qcow2 source split',
    'convert -n -O vdi source vdi',
    'convert -n -O vmdk source vm.vmdk',
  ])
    await expectRefusal(at, words(line), /it is read-only/);
  const graph = `json:${JSON.stringify({ driver: 'raw', offset: 512, file: { filename: at('base') } })}`;
  const mounts = [
    '--overlay kept base',
    '--owcache kept base',
    '--writable --in raw base',
    `--writable ${graph}`,
  ];
  for (const { stderr } of await Promise.all(
    mounts.map((line) => vdmount(words(`${line} mnt`), { cwd: at() })),
  ))
    expect(stderr).toContain('it is read-only');
  expect(await state()).toBe(before);
});

test.each([
  ['a public source', 'true', '644'],
  ['a read-only source', 'chmod 444 in/base in/top', '644'],
  ['a private base', 'chmod 600 in/base', '600'],
  ['a private overlay', 'chmod 600 in/top', '600'],
  ["a base for the target's group", 'chmod 640 in/base', '640'],
  ['a base for another group', 'chmod 640 in/base; chgrp 4242 in/base', '600'],
  ['a group that is shut out', 'chmod 604 in/base', '600'],
  ['a folder that hides the source', 'chmod 700 in', '600'],
  ['a link into such a folder', 'mkdir -m 700 in/x; mv in/base in/x; ln -s x/base in/base', '600'],
  ['a folder that hides the target too', 'chmod 700 .', '644'],
])('with %s, new files have a mode to match', async (_, change, mode) => {
  const at = setUp();
  fs.mkdirSync(at('in'));
  fs.renameSync(at('source'), at('in/base'));
  await succeed(at, ...words('create -b base in/top'));
  await succeed(at, ...words('bitmap --add in/top b'));
  await run('sh', ['-ec', change], { cwd: at() });
  fs.writeFileSync(at('empty'), '');
  const lines = {
    copy: 'convert in/top copy',
    empty: 'convert in/top empty',
    data: 'convert -O qcow2 -o data_file=data in/top split',
    part: 'dd if=in/top of=part count=1',
    overlay: 'create -b in/top overlay',
    ...(mode !== '644' && { backup: 'backup --bitmap b in/top backup' }),
  };
  for (const [name, line] of Object.entries(lines)) {
    await succeed(at, ...words(line));
    expect(modeOf(at(name)), line).toBe(mode);
  }
});

test('what took credentials or a passphrase is for its owner alone', async () => {
  const at = setUp();
  onTestFinished(() => void vi.unstubAllEnvs());
  const [open, closed] = await Promise.all([nginx(at()), nginx(at(), { auth: 'ann:secret' })]);
  fs.writeFileSync(at('netrc'), 'machine 127.0.0.1 login ann password secret');
  fs.writeFileSync(at('key'), 'secret');
  vi.stubEnv('NETRC', at('netrc'));
  fs.writeFileSync(at('plain'), Buffer.alloc(MiB, 'text'));
  const encrypting = `--object secret,id=k,data=secret -O qcow2 -o encrypt.format=aes,encrypt.key-secret=k`;
  await qemuImg('convert', ...words(encrypting), at('plain'), at('locked'));
  for (const [index, [source, mode]] of [
    [open.url('source'), '644'],
    [open.url('source?token=1'), '600'],
    [closed.url('source'), '600'],
  ].entries()) {
    await succeed(at, 'convert', '--record-profile', `profile${index}`, source, `copy${index}`);
    expect([modeOf(at(`copy${index}`)), modeOf(at(`profile${index}`))], source).toEqual([mode, mode]);
  }
  await succeed(at, ...words('convert --key-file key locked clear'));
  expect(modeOf(at('clear'))).toBe('600');

  fs.writeFileSync(at('notes'), 'how to read a vdmount-profile');
  fs.chmodSync(at('profile0'), 0o444);
  for (const [name, reason] of Object.entries({ notes: /is no profile/, profile0: /read-only/ }))
    await expectRefusal(at, ['convert', '--record-profile', name, open.url('source'), 'out'], reason);
});

test.each([
  ['-S 0', OLD, true],
  ['--target-is-zero', Buffer.alloc(MiB), true],
  ['-S 4k', OLD, false],
])('convert -n %s', async (flags, old, keepsRoom) => {
  const at = setUp();
  fs.writeFileSync(at('source'), Buffer.concat([noise(5000), Buffer.alloc(200_000), noise(100)]));
  fs.truncateSync(at('source'), MiB);
  fs.writeFileSync(at('target'), old);
  await succeed(at, ...words(`convert -n ${flags} source target`));
  expectBytes(fs.readFileSync(at('target')), fs.readFileSync(at('source')));
  const room = fs.statSync(at('target')).blocks * 512;
  expect(keepsRoom ? room >= MiB : room < 32 * 1024, `${room} bytes`).toBe(true);
});

test('a copy of a mount is as private as the disk in it', async () => {
  const at = setUp();
  const server = await nginx(at());
  for (const [index, [args, mode]] of [
    [['--overlay', 'open', 'source'], '644'],
    [['--ephemeral', 'source'], '600'],
    [[server.url('source?token=1')], '600'],
  ].entries()) {
    await mount(args, at(`mnt${index}`), { cwd: at() });
    await succeed(at, 'convert', `mnt${index}`, `copy${index}`);
    expect(modeOf(at(`copy${index}`)), args.join(' ')).toBe(mode);
  }
});

test.each(['disk', 'mnt'])('a backup of %s does not read the holes of a preallocated qcow2', async (name) => {
  const at = setUp();
  await qemuImg('create', '-f', 'qcow2', '-o', 'preallocation=metadata', at('disk'), '1G');
  await qemuIo(at('disk'), 'qcow2', 'w -P 5 300M 1M');
  await succeed(at, ...words('bitmap --add disk b'));
  await qemuImg('convert', '-O', 'qcow2', at('disk'), at('expected'));
  if (name === 'mnt') await mount(['--writable', at('disk')], at('mnt'));
  const bytesRead = () => Number(/rchar: (\d+)/.exec(fs.readFileSync('/proc/self/io', 'utf8'))[1]);
  const before = bytesRead();
  await succeed(at, ...words(`backup --bitmap b ${name} full`));
  await succeed(at, ...words(`backup --bitmap b -b full ${name} next`));
  expect(bytesRead() - before).toBeLessThan(100 * MiB);
  await qemuImg('compare', at('expected'), at('next'));
});

test('--owcache leaves a backup alone', async () => {
  const at = setUp();
  await succeed(at, ...words('create -b source disk'));
  await succeed(at, ...words('bitmap --add disk b'));
  await succeed(at, ...words('backup --bitmap b disk full'));
  await succeed(at, ...words('backup --bitmap b -b full disk backup'));
  const before = fs.readFileSync(at('backup'));
  fs.mkdirSync(at('mnt'));
  const { stderr } = await vdmount(words('--owcache backup source mnt'), { cwd: at() });
  expect(stderr).toContain('this is a backup');
  expectBytes(fs.readFileSync(at('backup')), before);
});
