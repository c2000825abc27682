import { renameSync, statSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { diskLike } from '../support/data.js';
import { acquire } from '../support/ewf.js';
import { mount } from '../support/mount.js';
import { qemuImg } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { freePort } from '../support/server.js';
import { guidOf, vhdx } from '../support/vhdx.js';
import { vdmount } from './in-process.js';
import { expectRefusal, expectSameJson, KINDS, makeKinds, succeed } from './kinds.js';

test("the JSON is qemu-img's, and a missing base is no obstacle", async () => {
  const at = scratch();
  await makeKinds(at);
  for (const name of [...KINDS, 'dynamic.vhdx']) await expectSameJson(at, 'info', '--backing-chain', name);
  expect(await succeed(at, 'info', 'chain.qcow2')).toMatch(
    /^ {4}chain.qcow2 .*5 MiB.*\n {4}└─ below\/short.qcow2 .*2 MiB.*\n {7}└─ below\/sparse.raw {2}\(raw, 3 MiB/m,
  );

  renameSync(at('below/sparse.raw'), at('moved.raw'));
  renameSync(at('sparse.vmdk'), at('moved.vmdk'));
  await expectSameJson(at, 'info', at('subclusters.qcow2'));
  await expectSameJson(at, 'info', 'delta.vmdk');
  expect(await succeed(at, 'info', 'chain.qcow2')).toMatch(
    /short.qcow2 .*\n.*sparse.raw {2}\(not opened: .*missing/,
  );
  await expectRefusal(at, ['info', '--backing-chain', 'chain.qcow2'], /sparse.raw is missing/);
  expect(await succeed(at, 'info', '--parent', 'moved.raw', 'subclusters.qcow2')).toMatch(
    /└─ .*moved.raw {2}\(raw/,
  );
});

test('secrets and control characters in a backing name are not shown', async () => {
  const at = scratch();
  const url = `http://me:hunter2@127.0.0.1:${await freePort()}/disk?signature=hunter2`;
  for (const base of [url, `json:{"driver":"http","url":"${url}"}`, 'red\x1b[31m']) {
    await qemuImg('create', '-f', 'qcow2', '-u', '-b', base, '-F', 'raw', at('top.qcow2'), '1M');
    for (const output of ['human', 'json']) {
      const { code, stdout, stderr } = await vdmount([
        'info',
        '--retry-for',
        0,
        '--output',
        output,
        at('top.qcow2'),
      ]);
      expect(code, stderr).toBe(0);
      expect(stdout).toContain('1048576');
      for (const hidden of ['hunter2', '\x1b']) expect(stdout + stderr).not.toContain(hidden);
    }
  }
});

test('evidence shows its facts and the size of all its segments', async () => {
  const at = scratch();
  const segments = await acquire(at, 'case', diskLike(4 << 20), '-C', 'case 17');
  expect(segments.length).toBeGreaterThan(1);
  await succeed(at, 'create', '-b', 'case.E01', 'top.qcow2');
  const [, base] = JSON.parse(await succeed(at, 'info', '--output=json', '--backing-chain', 'top.qcow2'));
  const used = segments.reduce((sum, path) => sum + statSync(path).blocks * 512, 0);
  expect(base).toMatchObject({
    filename: 'case.E01',
    format: 'ewf',
    'virtual-size': 4 << 20,
    'actual-size': used,
  });
  expect(base['format-specific'].data.facts.map(({ value }) => value)).toContain('case 17');
});

test('each command names the mount that is in its way', async () => {
  const at = scratch();
  await succeed(at, 'create', 'disk.qcow2', '1M');
  await succeed(at, 'create', 'other.qcow2', '1M');
  await mount(['--writable', at('disk.qcow2')], at('busy'));
  const lines = ['info disk.qcow2', 'map disk.qcow2', 'measure disk.qcow2', 'create disk.qcow2 2M'];
  for (const line of [...lines, 'convert disk.qcow2 copy', 'convert -O qcow2 other.qcow2 disk.qcow2']) {
    await expectRefusal(at, line.split(' '), /locked.*vdmount .*busy/);
  }
  await expectRefusal(at, ['compare', 'other.qcow2', 'disk.qcow2'], /locked.*vdmount .*busy/, 2);
  expect(await succeed(at, 'info', '-U', 'disk.qcow2')).toContain('(1048576 bytes)');
});

test('a differencing VHDX is described with its parent, and without', async () => {
  const at = scratch();
  const link = { parent_linkage: `{${guidOf(1)}}`, relative_path: '.\\base.vhdx' };
  writeFileSync(at('top.avhdx'), vhdx(1 << 20, {}, { id: 2, link }));
  expect(await succeed(at, 'info', 'top.avhdx')).toMatch(/└─ .*base.vhdx {2}\(not opened: .*missing/);
  writeFileSync(at('base.vhdx'), vhdx(1 << 20, {}));
  expect(await succeed(at, 'info', 'top.avhdx')).toMatch(/└─ .*base.vhdx {2}\(vhdx, 1 MiB/);
});
