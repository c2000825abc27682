import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openImage } from '../../src/index.js';
import { diskLike, expectBytes, expectDisk, expectImage, readRange } from '../support/data.js';
import { faultyHttp } from '../support/faulty-http.js';
import { attempt, qemuImg, run, until } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { freePort, startServer } from '../support/server.js';
import { convert, KINDS, MiB, processesWith, readWithQemu } from './images.js';
import { scribble } from './scribble.js';

const bytes = diskLike(MiB);
const json = (graph) => `json:${JSON.stringify(graph)}`;

/** An sshd, and a made-up account for it and for libssh, so that neither looks at a real home folder. */
async function sshd(at) {
  const port = await freePort();
  mkdirSync(at('home/.ssh'), { recursive: true });
  for (const key of ['host', 'home/.ssh/id_ed25519'])
    await run('ssh-keygen', ['-t', 'ed25519', '-N', '', '-f', at(key)]);
  const [uid, gid] = [process.getuid(), process.getgid()];
  writeFileSync(
    at('passwd'),
    `tester:*:${uid}:${gid}::${at('home')}:/bin/sh\nsshd:*:65534:65534::/:/bin/false\n`,
  );
  writeFileSync(at('group'), `tester:*:${gid}:\n`);
  const account = { NSS_WRAPPER_PASSWD: at('passwd'), NSS_WRAPPER_GROUP: at('group'), HOME: at('home') };
  const env = { ...account, LD_PRELOAD: 'libnss_wrapper.so', SSH_AUTH_SOCK: '' };
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
  onTestFinished(() => void vi.unstubAllEnvs());
  // As root, sshd insists on this folder, which its service would make.
  if (uid === 0) mkdirSync('/run/sshd', { recursive: true });
  const settings = [
    `ListenAddress 127.0.0.1:${port}`,
    `HostKey ${at('host')}`,
    `AuthorizedKeysFile ${at('home/.ssh/id_ed25519.pub')}`,
    ...['StrictModes no', 'PidFile none', 'PasswordAuthentication no', 'Subsystem sftp internal-sftp'],
  ];
  writeFileSync(at('sshd_config'), settings.join('\n'));
  await startServer('/usr/sbin/sshd', ['-D', '-e', '-f', at('sshd_config')], port);
  const trust = () =>
    writeFileSync(at('home/.ssh/known_hosts'), `[127.0.0.1]:${port} ${readFileSync(at('host.pub'))}`);
  return { url: (name) => `ssh://tester@127.0.0.1:${port}${at(name)}`, trust };
}

test('ssh:// is read by our own readers under the policy, and written in place', async () => {
  const at = scratch();
  await convert(at, bytes, 'image', 'vdi');
  await qemuImg('create', '-f', 'qed', '-b', 'image', '-F', 'vdi', at('near'));
  await qemuImg('create', '-f', 'qed', '-b', at('image'), '-F', 'vdi', at('local'));
  const { url, trust } = await sshd(at);
  await expect(openImage(url('image'))).rejects.toThrow(/QEMU: .*host key/);
  trust();
  await expectImage(url('near'), bytes);
  await expect(openImage(url('local'))).rejects.toThrow('may not name a local file');
  const expected = await scribble(url('image'), bytes);
  expectBytes(await readWithQemu(at, at('image'), 'vdi'), expected);
});

test('iscsi:// is read and written, with a CHAP password that stays off the command line', async () => {
  const at = scratch();
  writeFileSync(at('disk'), bytes);
  const port = await freePort();
  const env = { ...process.env, TGT_IPC_SOCKET: at('control') };
  const tgtd = await startServer('/usr/sbin/tgtd', ['-f', '--iscsi', `portal=127.0.0.1:${port}`], port, {
    env,
  });
  onTestFinished(() => tgtd.stop('SIGKILL'));
  await until(
    async () => (await attempt('/usr/sbin/tgtadm', ['-m', 'system', '-o', 'show'], { env })).code === 0,
  );
  const target = 'iqn.2020-01.test:disk';
  for (const command of [
    `-m target -o new -t 1 -T ${target}`,
    `-m logicalunit -o new -t 1 -l 1 -b ${at('disk')}`,
    '-m target -o bind -t 1 -I 127.0.0.1',
    '-m account -o new -u tester -p opensesame1234',
    '-m account -o bind -t 1 -u tester',
  ]) {
    await run('/usr/sbin/tgtadm', command.split(' '), { env });
  }
  const url = (login) => `iscsi://${login}127.0.0.1:${port}/${target}/1`;
  await expect(openImage(url(''))).rejects.toThrow(/QEMU: .*log ?in/i);
  const image = await openImage(url('tester%opensesame1234@'));
  const children = processesWith(`"127.0.0.1:${port}"`);
  await expectDisk(image, bytes).finally(() => image.close());
  expect(children.length).toBeGreaterThan(0);
  expect(JSON.stringify(children)).not.toContain('opensesame');
  const expected = await scribble(url('tester%opensesame1234@'), bytes, { format: 'raw' });
  expectBytes(readFileSync(at('disk')), expected);
});

test('ftp:// is read, and a refusal shows no password', async () => {
  const at = scratch();
  await convert(at, bytes, 'image', 'vmdk');
  const port = await freePort();
  const options = ['-i', '127.0.0.1', '-p', port, '-d', at(), '-u', 'tester', '-P', 'open sesame'];
  await startServer('/usr/bin/python3', ['-m', 'pyftpdlib', ...options], port);
  const url = (name) => `ftp://tester:open%20sesame@127.0.0.1:${port}/${name}`;
  await expectImage(url('image'), bytes);
  const image = await openImage(url('image?token=sesame'));
  const children = processesWith(`127.0.0.1:${port}/image`);
  await expectDisk(image, bytes).finally(() => image.close());
  expect(children.length).toBeGreaterThan(0);
  expect(JSON.stringify(children)).not.toContain('sesame');
  const { message } = await openImage(url('none')).catch((error) => error);
  expect(message).toContain(`ftp://127.0.0.1:${port}/none: QEMU: `);
  expect(message).not.toContain('sesame');
});

test('the logins, cookies and tokens in a json: graph stay off the command line', async () => {
  const server = await faultyHttp(bytes);
  const login = `Basic ${btoa('ann:open sesame')}`;
  server.answer = ({ request: { url, headers }, response, serve }) => {
    const known =
      url.endsWith('?t=sesame') || (headers.authorization === login && headers.cookie === 'a=sesame');
    if (!known) response.writeHead(401, { 'www-authenticate': 'Basic' }).end();
    else if (headers.range) serve();
    else response.writeHead(200, { 'accept-ranges': 'bytes', 'content-length': bytes.length }).end();
  };
  const url = server.url();
  for (const file of [
    { url: url.replace('//', '//ann:open%20sesame@'), cookie: 'a=sesame' },
    { url: `${url}?t=sesame` },
  ]) {
    const image = await openImage(
      json({ driver: 'raw', offset: 12_345, size: 4096, file: { driver: 'http', ...file } }),
    );
    const children = processesWith('"offset":12345');
    await expectDisk(image, bytes.subarray(12_345, 12_345 + 4096)).finally(() => image.close());
    expect(children.length).toBeGreaterThan(0);
    expect(JSON.stringify(children)).not.toContain('sesame');
  }
});

test("Ceph's key reaches its library, and stays off the command line", async () => {
  const server = await faultyHttp(bytes);
  const name = (key) =>
    `rbd:pool/sought:key=${key}:conf=/dev/null:mon_host=${server.origin.slice(7).replace(':', '\\:')}:client_mount_timeout=1`;
  await expect(openImage(name('undecodable'))).rejects.toThrow(/Invalid argument/);
  // What answers is no monitor, so with a key of the right form the child waits, and then gives up.
  const key = Buffer.from(`0100${'00'.repeat(8)}1000${'5a'.repeat(16)}`, 'hex').toString('base64');
  const ended = expect(openImage(name(key))).rejects.toThrow(/timed out/);
  await until(() => processesWith('pool/sought').length > 0);
  expect(processesWith(key)).toEqual([]);
  await ended;
});

test('fat: shows a folder as a disk', async () => {
  const at = scratch();
  mkdirSync(at('folder'));
  writeFileSync(at('folder/hello.txt'), 'hello from a folder');
  const image = await openImage(`fat:floppy:${at('folder')}`);
  writeFileSync(at('floppy'), await readRange(image).finally(() => image.close()));
  expect(await run('mtype', ['-i', at('floppy'), '::hello.txt'])).toBe('hello from a folder');
  expect(readdirSync(at('folder'))).toEqual(['hello.txt']);
});

test('a json: graph is read and written, and takes the key as its secret', async () => {
  const at = scratch();
  const options = await convert(at, bytes, 'image', ...KINDS['qcow2 with AES']);
  const inner = { driver: 'qcow2', 'encrypt.key-secret': 'mine', 'file.filename': at('image') };
  await expectImage(
    json({ driver: 'raw', offset: 512, size: 4096, file: inner }),
    bytes.subarray(512, 4608),
    options,
  );
  const expected = await scribble(json(inner), bytes, options);
  expectBytes(await readWithQemu(at, at('image'), 'qcow2', true), expected);
});

test('an image in a json: graph cannot make QEMU open what the graph does not name', async () => {
  const at = scratch();
  writeFileSync(at('private'), bytes);
  await qemuImg('create', '-f', 'qcow2', '-b', at('private'), '-F', 'raw', at('child'));
  await qemuImg('create', '-f', 'qcow2', '-o', `data_file=${at('data')}`, at('split'), '1M');
  await qemuImg('create', '-f', 'vmdk', '-o', 'subformat=monolithicFlat', at('flat.vmdk'), '1M');
  const node = (name, driver, more = {}) => ({
    driver,
    file: { filename: at(name) },
    'detect-zeroes': 'off',
    ...more,
  });
  for (const graph of [
    node('child', 'qcow2'),
    node('child', undefined),
    node('child', 'qcow2', { backing: { driver: 'raw' } }),
    node('split', 'qcow2'),
    node('flat.vmdk', 'vmdk'),
    { driver: 'quorum', 'vote-threshold': 1, children: [{ filename: at('child') }] },
    { driver: 'raw', size: 512, file: node('child', 'qcow2') },
  ]) {
    await expect(openImage(json(graph))).rejects.toThrow('which an image in the graph names');
  }
  await expectImage(json(node('child', 'qcow2', { backing: node('private', 'raw') })), bytes);
  await expectImage(json(node('child', 'qcow2', { backing: null })), Buffer.alloc(MiB));
});
