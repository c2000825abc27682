// The script of the nightly backup in examples/systemd. test/long/systemd.test.ts runs it from its timer.
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { vdmountOk } from '../commands/in-process.js';
import { PROJECT, setUp } from '../service/harness.js';
import { mount } from '../support/mount.js';
import { expectQcow2 } from '../support/qcow2.js';
import { CLI, qemuIo, run } from '../support/run.js';

test('the nightly backup continues its chain, and begins another when that is long or broken', async () => {
  const at = setUp();
  fs.mkdirSync(at('bin'));
  fs.writeFileSync(at('bin/vdmount'), `#!/bin/sh\nexec '${process.execPath}' '${CLI}' "$@"\n`, {
    mode: 0o755,
  });
  await mount(['--overlay', at('top.qcow2'), at('disk.raw')], at('mnt'));
  const folder = at('the backups');
  const env = { PATH: `${at('bin')}:${process.env.PATH}`, LONGEST_CHAIN: '2' };
  const files = () => fs.readdirSync(folder).filter((name) => !name.endsWith('.read'));
  let nights = 0;
  async function night() {
    await qemuIo(at('mnt/disk.dd'), 'raw', `write -P ${++nights} ${nights * 100}k 4k`);
    await run(`${PROJECT}/examples/systemd/vdmount-backup`, [at('mnt'), folder], { env });
    const newest = files().sort().at(-1);
    await expectQcow2(`${folder}/${newest}`, fs.readFileSync(at('mnt/disk.dd')));
    return newest.endsWith('-full.qcow2') ? 'full' : 'changes';
  }
  expect([await night(), await night(), await night()]).toEqual(['full', 'changes', 'full']);

  await vdmountOk('backup', '--bitmap', 'nightly', at('mnt'), at('elsewhere.qcow2'));
  fs.writeFileSync(`${folder}/.killed.qcow2.1-a.partial`, '');
  expect(await night()).toBe('full');
  expect(files()).toHaveLength(4);
});
