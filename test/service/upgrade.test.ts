import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { expectBytes } from '../support/data.js';
import { run, vdmount, vdmountOk } from '../support/run.js';
import { BYTES, printed, PROJECT, setUp } from './harness.js';

test('a mount needs none of its installed files, even for code and libraries that it has not used yet', async () => {
  const at = setUp();
  for (const name of ['dist/bundle', 'dist/native', 'package.json'])
    fs.cpSync(join(PROJECT, name), at('old', name), { recursive: true });
  const args = ['--overlay', at('o.qcow2'), at('disk.raw'), at('mnt')];
  await run(process.execPath, [at('old/dist/bundle/vdmount.cjs'), ...args]);
  fs.rmSync(at('old'), { recursive: true });

  fs.writeFileSync(at('mnt/disk.dd'), Buffer.alloc(4096, 7), { flag: 'r+' });
  // The mount's process does this job, since it holds the overlay.
  await vdmountOk('convert', '-O', 'qcow2', at('mnt'), at('copy.qcow2'));
  expect(await vdmount(['unmount', at('mnt')])).toEqual(printed(''));
  await run('qemu-img', ['convert', at('copy.qcow2'), at('result')]);
  expectBytes(fs.readFileSync(at('result')), Buffer.from(BYTES).fill(7, 0, 4096));
});
