import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { copyCheckout, deadLinks, NPM_ENV as env } from '../support/checkout.js';
import { expectBytes } from '../support/data.js';
import { attempt, qemuIo, run } from '../support/run.js';
import { BYTES, PROJECT, setUp } from './harness.js';

const TIMEOUT = 600_000;
const QUIET = ['--prefer-offline', '--no-audit', '--no-fund'];

/** Writes through a view into a new overlay. Returns the transport that served. */
async function mainJob(at, command, options = {}) {
  const vdmount = (...args) => run(command, args, { cwd: at(), ...options });
  fs.rmSync(at('o.qcow2'), { force: true });
  await vdmount('--out', 'vdi', '--overlay', 'o.qcow2', 'disk.raw', 'mnt');
  await qemuIo(at('mnt/disk.vdi'), 'vdi', 'write -P 7 4k 4k');
  const { transport } = JSON.parse(await vdmount('status', '--json', 'mnt'));
  await vdmount('unmount', 'mnt');
  await run('qemu-img', ['convert', at('o.qcow2'), at('result')]);
  expectBytes(fs.readFileSync(at('result')), Buffer.from(BYTES).fill(7, 4096, 8192));
  return transport;
}

test(
  'the tarball holds only what runs and its manual, and works with no scripts and no compiler',
  { timeout: TIMEOUT },
  async () => {
    const at = setUp();
    await copyCheckout(at('source'));
    // With its stamps, dist/ spares npm most of the build. The install from git builds everything.
    fs.cpSync(join(PROJECT, 'dist'), at('source/dist'), { recursive: true });
    fs.symlinkSync(join(PROJECT, 'node_modules'), at('source/node_modules'));
    const [{ filename, files }] = JSON.parse(
      await run('npm', ['pack', '--json', '--pack-destination', at()], { cwd: at('source'), env }),
    );
    fs.rmSync(at('source'), { recursive: true });
    const others = files
      .map(({ path }) => path)
      .filter((path) => !/^(dist\/.*\.(c?js|d\.ts)|[A-Z]+\.md|(docs|examples|native-shim)\/.*)$/.test(path));
    expect(others.sort()).toEqual([
      'LICENSE',
      'dist/bundle/LICENSES.txt',
      'dist/bundle/code.bin',
      `dist/native/fuse-linux-${process.arch}.node`,
      `dist/native/shim-linux-${process.arch}.node`,
      'package.json',
    ]);

    // No compiler and no make, for npm and for vdmount.
    fs.mkdirSync(at('bin'));
    for (const path of (await run('sh', ['-c', 'for p in npm sh umount; do command -v $p; done']))
      .trim()
      .split('\n')) {
      fs.symlinkSync(path, at('bin', path.slice(dirname(path).length)));
    }
    fs.symlinkSync(process.execPath, at('bin/node'));
    const bare = { env: { ...env, PATH: at('bin') } };
    await run(
      'npm',
      ['install', '-g', '--prefix', at('bare'), '--ignore-scripts', ...QUIET, at(filename)],
      bare,
    );
    expect(await mainJob(at, at('bare/bin/vdmount'), bare)).toBe('native-shim');
    expect(deadLinks(at('bare/lib/node_modules/vdmount'))).toEqual([]);
    const installed = at('bare/lib/node_modules/vdmount');
    const removeAddon = (name) =>
      fs.rmSync(join(installed, `dist/native/${name}-linux-${process.arch}.node`));
    const installScript = (options) => attempt('npm', ['run', 'install'], { cwd: installed, ...options });
    // As where libfuse 3 is absent.
    removeAddon('fuse');
    expect(await installScript(bare)).toMatchObject({
      code: 0,
      stderr: expect.stringContaining('libfuse3-dev'),
    });
    expect(await mainJob(at, at('bare/bin/vdmount'), bare)).toBe('fuse-native');
    // As on a platform other than the one that packed it.
    removeAddon('shim');
    const namesPackages = { code: 1, stderr: expect.stringMatching(/native shim.*install the packages gcc/) };
    expect(await installScript(bare)).toMatchObject(namesPackages);
    expect(await attempt(at('bare/bin/vdmount'), ['info', at('disk.raw')])).toMatchObject(namesPackages);
    expect((await attempt(at('bare/bin/vdmount'), ['doctor'])).stdout).toMatch(/fail +native shim/i);
    expect((await installScript({ env })).code).toBe(0);
    expect(await mainJob(at, at('bare/bin/vdmount'))).toBe('native-shim');

    fs.mkdirSync(at('app'));
    fs.writeFileSync(at('app/package.json'), '{"type": "module"}');
    await run('npm', ['install', ...QUIET, at(filename)], { cwd: at('app'), env });
    expect(await mainJob(at, at('app/node_modules/.bin/vdmount'))).toBe('native-shim');

    fs.copyFileSync(join(PROJECT, 'examples/api/inspect.js'), at('app/inspect.js'));
    expect(await run(process.execPath, [at('app/inspect.js'), at('disk.raw'), at('mnt')])).toMatch(
      new RegExp(
        `^raw, 1048576 bytes, starting ${BYTES.toString('hex', 0, 16)}\n.*mnt/disk.vdi has \\d+ bytes\n$`,
      ),
    );
    fs.appendFileSync(
      at('app/inspect.js'),
      `openImage(name, { noSignRequest: true, noRefs: true });\n// @ts-expect-error\nmountImage(name, mountpoint, { out: 'iso' });\n`,
    );
    const types = ['--typeRoots', join(PROJECT, 'node_modules/@types'), '--types', 'node'];
    const check =
      '--noEmit --strict --checkJs --skipDefaultLibCheck --module nodenext --lib es2023 inspect.js'.split(
        ' ',
      );
    await run(process.execPath, [join(PROJECT, 'node_modules/typescript/bin/tsc'), ...types, ...check], {
      cwd: at('app'),
    });
  },
);

test('npm installs from a git URL', { timeout: TIMEOUT }, async () => {
  const at = setUp();
  await copyCheckout(at('source'));
  const commit =
    'git init -q; git add -A; git -c user.name=test -c user.email=test@localhost commit -qm source';
  await run('sh', ['-ec', commit], { cwd: at('source') });
  await run(
    'npm',
    ['install', '-g', '--prefix', at('prefix'), '--install-links', ...QUIET, `git+file://${at('source')}`],
    {
      cwd: at(),
      env,
    },
  );
  fs.rmSync(at('source'), { recursive: true });
  expect(await mainJob(at, at('prefix/bin/vdmount'))).toBe('native-shim');
});
