import { chmodSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { attempt } from '../support/run.js';
import { mountsUnder, scratch } from '../support/scratch.js';
import { launch, projectFile } from './machine.js';

const RESULT =
  /guest: wrote boot count 0001\n.*No errors were found.*is in the overlay\. The base's hash is unchanged/s;

function expectNothingLeft(folder) {
  expect(mountsUnder(folder)).toEqual([]);
  expect(readdirSync(folder)).toEqual([]);
  const commandOf = (pid) => {
    try {
      return readFileSync(`/proc/${pid}/cmdline`, 'utf8');
    } catch {
      return '';
    }
  };
  expect(readdirSync('/proc').filter((pid) => commandOf(pid).includes(folder))).toEqual([]);
}

/** Root gets a private view in which the user "nobody" can reach the project, and /dev/fuse has the mode that udev gives it. */
async function asOrdinaryUser(at, script) {
  const env = { TMPDIR: at('tmp') };
  if (process.getuid() !== 0) return attempt(process.execPath, [projectFile(script)], { env });
  for (const folder of ['project', 'private']) mkdirSync(at(folder));
  const steps = `mount -t tmpfs none private
    mknod -m 666 private/fuse c 10 229
    mount --bind private/fuse /dev/fuse
    mkdir private/node
    mount --bind "$1" private/node
    mount --bind "$2" project
    PATH=/usr/bin:/bin exec setpriv --reuid 65534 --regid 65534 --clear-groups private/node/bin/node "project/$3"`;
  const args = [
    '--mount',
    'sh',
    '-ec',
    steps,
    'sh',
    dirname(dirname(process.execPath)),
    projectFile(''),
    script,
  ];
  return attempt('unshare', args, { env, cwd: at() });
}

test('the demo works for an ordinary user, and leaves nothing', async () => {
  const at = scratch();
  mkdirSync(at('tmp'));
  chmodSync(at('tmp'), 0o777);
  const { code, stdout, stderr } = await asOrdinaryUser(at, 'scripts/demo.js');
  expect(stderr).toBe('');
  expect(stdout).toContain(
    '$ vdmount --in qemu writeback.cow --out vdi --cache writethrough --inopts qemuwritable=true mountDir\n',
  );
  expect(stdout).toMatch(RESULT);
  expect(code).toBe(0);
  expectNothingLeft(at('tmp'));
});

test.each(['vdmount --in', 'qemu-system'])('Ctrl-C during %s leaves nothing', async (command) => {
  const at = scratch();
  const demo = launch('scripts/demo.js', [], { TMPDIR: at() });
  await demo.prints(`\\$ ${command}`);
  const { code, output } = await demo.ctrlC();
  expect(output).toContain('$ vdmount unmount mountDir');
  expect(code).toBe(130);
  expectNothingLeft(at());
});
