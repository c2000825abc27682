// Builds the Debian package from a fresh copy of the sources, and takes it through its life in a minimal root of
// this machine's own release, from this machine's apt sources.
import fs from 'node:fs';
import { basename, join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { hasMicromamba } from '../../scripts/node-conda.js';
import { LONG_TERM } from '../../scripts/node-release.js';
import { BYTES, printed, PROJECT, start } from '../service/harness.js';
import { copyCheckout, deadLinks, NPM_ENV } from '../support/checkout.js';
import { expectBytes, sha256 } from '../support/data.js';
import { nginx } from '../support/nginx.js';
import { attempt, qemuImg, run, until } from '../support/run.js';

const { version } = JSON.parse(fs.readFileSync(join(PROJECT, 'package.json'), 'utf8'));
const NEXT = `${version}+next`;
const FAST = { DPKG_DEB_COMPRESSOR_TYPE: 'gzip', DPKG_DEB_COMPRESSOR_LEVEL: '1' };
const SOURCES = ['/etc/apt/sources.list.d/debian.sources', '/etc/apt/sources.list'];

const folder = fs.mkdtempSync('/var/tmp/vdmount-test-deb');
const at = (...names) => join(folder, ...names);
let first, next;

beforeAll(async () => {
  await copyCheckout(at('source'));
  const build = async (...args) =>
    (await run('npm', ['run', 'deb', '--', ...args], { cwd: at('source'), env: { ...NPM_ENV, ...FAST } }))
      .trim()
      .split('\n')
      .at(-1);
  first = await build();
  // Moves the code that a mount loads late, as any real release would.
  fs.appendFileSync(at('source/src/disk/error.ts'), `export const padding = '${'x'.repeat(999)}';\n`);
  next = await build('--package-version', NEXT);
});
afterAll(() => run('rm', ['-rf', '--one-file-system', folder]));

/** Returns a function that runs shell in the root. Its mounts are in a namespace that ends with the test. */
async function minimalRoot() {
  const suite = /^VERSION_CODENAME=(.*)/m.exec(fs.readFileSync('/etc/os-release', 'utf8'))[1];
  await run('mmdebstrap', ['--variant=apt', '--mode=root', suite, at('root'), SOURCES.find(fs.existsSync)]);
  fs.mkdirSync(at('root/work'));
  const script = `mount --bind root root; cd root; mount -t proc proc proc; mount -t tmpfs -o mode=755 run run
    mknod -m 666 dev/fuse c 10 229; echo ready; read -r _`;
  // With process ids of its own, so that no mount's process outlives it.
  const holder = start('unshare', ['--mount', '--pid', '--kill-child', 'sh', '-ec', script], { cwd: at() });
  onTestFinished(async () => void (holder.child.stdin.end('\n'), await holder.done));
  await until(() => holder.seen.stdout || holder.seen.stderr);
  expect(holder.seen).toEqual({ stdout: 'ready\n', stderr: '' });
  const namespaces = `/proc/${holder.child.pid}/ns`;
  const enter = [`--mount=${namespaces}/mnt`, `--pid=${namespaces}/pid_for_children`, 'chroot', at('root')];
  const env = ['env', '-i', 'PATH=/usr/sbin:/usr/bin', 'HOME=/root', 'DEBIAN_FRONTEND=noninteractive'];
  return (line) => attempt('nsenter', [...enter, ...env, 'sh', '-ec', `cd /work; ${line}`]);
}

test('lintian finds no error but in the private Node', async () => {
  expect(first).toMatch(new RegExp(`/source/vdmount_${version}_\\w+\\.deb$`));
  const { stdout, stderr } = await attempt('lintian', ['--no-override', '--allow-root', first]);
  const errors = stdout.split('\n').filter((line) => line.startsWith('E: '));
  expect(errors, stderr).not.toEqual([]);
  expect(errors.filter((line) => !/usr\/lib\/vdmount\/(bin\/node|lib\/)/.test(line))).toEqual([]);
  expect(await run('dpkg-deb', ['--field', first, 'Recommends'])).toContain('qemu-utils');
});

test('it holds no path of the build, and only libraries that Node loads, each with its licence', async () => {
  await run('dpkg-deb', ['--extract', first, at('files')]);
  const paths = ['-e', folder, '-e', 'vdmount-deb-'];
  expect(await attempt('grep', ['-rlF', ...paths, at('files')])).toMatchObject({ code: 1, stdout: '' });
  const home = at('files/usr/lib/vdmount');
  const loaded = await run('ldd', [join(home, 'bin/node')]);
  const licences = fs.readFileSync(at('files/usr/share/doc/vdmount/copyright.node'), 'utf8');
  const libraries = fs.readdirSync(home, { recursive: true }).filter((path) => /^lib\/.*\.so/.test(path));
  expect(libraries.length > 0).toBe(hasMicromamba());
  for (const path of libraries) {
    expect(loaded).toContain(`${basename(path)} => ${home}/`);
    expect(licences).toContain(path);
  }
});

test('the launcher starts Node from a snapshot, and Node accepts the stored bytecode', async () => {
  await run('dpkg-deb', ['--extract', first, at('started')]);
  fs.writeFileSync(
    at('watch.cjs'),
    `const vm = require('vm'), rejected = new Set();
    vm.Script = class extends vm.Script {
      constructor(source, options) {
        super(source, options);
        if (options?.cachedData) rejected.add(this.cachedDataRejected);
      }
    };
    const snapshot = process.config.variables.node_use_node_snapshot || process.execArgv.includes('--snapshot-blob');
    process.on('exit', () => console.error(JSON.stringify({ snapshot, rejected: [...rejected] })));`,
  );
  const env = { NODE_OPTIONS: `--require ${at('watch.cjs')}` };
  const { stderr } = await attempt(at('started/usr/bin/vdmount'), ['--version'], { env });
  expect(JSON.parse(stderr)).toEqual({ snapshot: true, rejected: [false] });
});

test("worker threads run under its Node's snapshot", async () => {
  await run('dpkg-deb', ['--extract', first, at('threads')]);
  fs.writeFileSync(at('evidence'), BYTES);
  await run('ewfacquire', ['-u', '-q', '-t', at('case'), at('evidence')]);
  expect(await run(at('threads/usr/bin/vdmount'), ['verify', at('case.E01')])).toContain('Verified');
});

test('it installs, mounts, and is upgraded and purged under a running mount', async () => {
  const inside = await minimalRoot();
  async function ok(line) {
    const { code, stdout, stderr } = await inside(line);
    expect(code, `${line}\n${stdout}${stderr}`).toBe(0);
    return stdout;
  }
  const work = (name) => at('root/work', name);
  fs.copyFileSync(first, work('first.deb'));
  fs.copyFileSync(next, work('next.deb'));
  fs.writeFileSync(work('disk.raw'), BYTES);
  const expected = Buffer.from(BYTES);
  async function write(text, offset) {
    await ok(`printf ${text} | dd of=mnt/disk.dd bs=1 seek=${offset} conv=notrunc,fsync status=none`);
    expected.write(text, offset);
    expect(await ok('sha256sum <mnt/disk.dd')).toBe(`${sha256(expected)}  -\n`);
  }
  async function expectDisk(image) {
    await qemuImg('convert', '-O', 'raw', image, at('result'));
    expectBytes(fs.readFileSync(at('result')), expected);
  }

  await ok('apt-get update; apt-get install -y --no-install-recommends ./first.deb');
  expect(await ok('for name in node nodejs npm cc gcc make; do command -v $name || true; done')).toBe('');
  expect(await ok('/usr/lib/vdmount/bin/node --version')).toMatch(`v${LONG_TERM}.`);
  expect(await ok('vdmount doctor')).toMatch(/native shim +loaded/);
  expect(fs.readFileSync(at('root/usr/share/doc/vdmount/copyright.node'), 'utf8')).toContain('OpenSSL');
  expect(deadLinks(at('root/usr/share/doc/vdmount'))).toEqual([]);
  expect(await ok('grep ExecStart= /usr/lib/systemd/system/vdmount@.service')).toContain(
    '"/usr/bin/vdmount" mount',
  );
  await ok(
    'vdmount system install; vdmount system uninstall; dpkg --verify vdmount >changed; test ! -s changed',
  );

  // A server is trusted once the system's file of authorities holds its own.
  const server = await nginx(work(''), { tls: true });
  const url = server.url('disk.raw');
  expect((await inside(`vdmount info ${url}`)).stderr).toMatch(/certificate is not trusted: [^;]*--ca-file/);
  fs.mkdirSync(at('root/etc/ssl/certs'), { recursive: true });
  fs.appendFileSync(at('root/etc/ssl/certs/ca-certificates.crt'), fs.readFileSync(server.caFile));
  await ok(`vdmount compare ${url} disk.raw`);

  // The shim's decoders run beside Node's own zlib and zstd.
  for (const packer of ['gzip', 'zstd']) {
    await run('sh', ['-c', `${packer} <disk.raw >packed.${packer}`], { cwd: work('') });
    await ok(`vdmount compare --unpack-cache-size 0 packed.${packer} disk.raw`);
  }

  await ok('mkdir mnt; mount -t vdmount disk.raw mnt -o out=vdi; test -f mnt/disk.vdi; umount mnt');
  await ok(
    'mkdir -p /var/lib/vdmount /var/cache/vdmount; echo kept | tee /etc/vdmount/a.conf /var/cache/vdmount/a',
  );
  expect(await inside('vdmount --overlay o.qcow2 disk.raw mnt')).toEqual(printed(''));
  const pid = async () => JSON.parse(await ok('vdmount status --json mnt')).pid;
  const before = await pid();
  await write('before', 100);

  await ok('apt-get install -y --no-install-recommends ./next.deb');
  expect(await ok("dpkg-query -W -f '${Version}' vdmount")).toBe(NEXT);
  expect(await pid()).toBe(before);
  await write('upgraded', 70_000);
  // The old process loads the code for this job only now.
  await ok('vdmount convert -O qcow2 mnt /var/lib/vdmount/copy.qcow2');
  await expectDisk(at('root/var/lib/vdmount/copy.qcow2'));
  expect(await inside('vdmount unmount mnt; vdmount --overlay o.qcow2 disk.raw mnt')).toEqual(printed(''));

  await ok('apt-get purge -y vdmount');
  await write('purged', 900_000);
  await ok('umount mnt; while ls /run/vdmount | grep -q -- -; do sleep 0.1; done');
  expect(
    (await ok('find /etc /usr /var/lib/vdmount /var/cache/vdmount -path "*vdmount*" ! -type d'))
      .split('\n')
      .sort(),
  ).toEqual(['', '/etc/vdmount/a.conf', '/var/cache/vdmount/a', '/var/lib/vdmount/copy.qcow2']);
  await qemuImg('rebase', '-u', '-b', work('disk.raw'), '-F', 'raw', work('o.qcow2'));
  await qemuImg('check', work('o.qcow2'));
  await expectDisk(work('o.qcow2'));
});
