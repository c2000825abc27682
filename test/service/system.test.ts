import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { COMMANDS } from '../../src/cli/names.js';
import { helperScript, serviceUnit } from '../../src/cli/system/units.js';
import { attempt, CLI, run, until, vdmount } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { AWKWARD, printed, PROJECT, start } from './harness.js';

const filesIn = async (folder) =>
  (await run('find', [folder, '-type', 'f', '-printf', '%P\n'])).split('\n').filter(Boolean).sort();

async function staged() {
  const at = scratch();
  expect((await vdmount(['system', 'install', '--root', at(), '--prefix', '/usr'])).stderr).toBe('');
  return at;
}

test('--help leads with examples, and lists every command', async () => {
  const { code, stdout } = await vdmount(['--help']);
  expect([code, stdout]).toEqual([0, expect.stringMatching(/^Examples:\n {2}vdmount /)]);
  for (const name of COMMANDS) expect(stdout).toContain(`\n  ${name} `);
  expect(await vdmount(['system', 'instal'])).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/^vdmount: unknown.*\n$/),
  });
});

test("uninstall removes what install wrote, and neither touches someone else's file", async () => {
  const at = scratch();
  const system = (verb) =>
    vdmount(['system', verb, '--user'], { env: { HOME: at(), XDG_DATA_HOME: '', XDG_CONFIG_HOME: '' } });
  await system('install');
  expect(await filesIn(at('.local/share'))).toEqual([
    'bash-completion/completions/vdmount',
    'fish/vendor_completions.d/vdmount.fish',
    'man/man1/vdmount.1',
    'systemd/user/vdmount-nbd@.service',
    'systemd/user/vdmount-nbd@.socket',
    'systemd/user/vdmount@.service',
    'zsh/site-functions/_vdmount',
  ]);
  fs.writeFileSync(at('.config/vdmount/a.conf'), 'mine');
  fs.writeFileSync(at('.local/share/man/man1/vdmount.1'), 'mine');
  expect(await system('install')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('did not write this file'),
  });
  expect((await system('uninstall')).code).toBe(0);
  expect(await filesIn(at())).toEqual(['.config/vdmount/a.conf', '.local/share/man/man1/vdmount.1']);
});

test('systemd-analyze passes the units and the examples, and man the manual page', async () => {
  const at = await staged();
  const env = { MANPATH: at('usr/share/man'), XDG_RUNTIME_DIR: at(), MANWIDTH: '100' };
  const verify = (scope, ...units) =>
    attempt('systemd-analyze', [`--${scope}`, 'verify', ...units], {
      env: { ...env, SYSTEMD_UNIT_PATH: `${at('usr/lib/systemd', scope)}:` },
    });
  const examples = ['win98-vm.service', 'mnt-evidence.mount', 'mnt-evidence.automount'];
  const paths = examples.map((name) => join(PROJECT, 'examples/systemd', name));
  const units = ['vdmount@win98.service', 'vdmount-nbd@win98.service', 'vdmount-nbd@win98.socket'];
  expect(await verify('system', ...units, ...paths)).toEqual(printed(''));
  expect(await verify('user', ...units)).toEqual(printed(''));

  const page = await attempt('man', ['--warnings', 'vdmount'], { env });
  expect(page.stderr).toBe('');
  for (const name of [...COMMANDS, 'system install']) expect(page.stdout).toContain(`\n   ${name}\n`);
  expect(page.stdout).toMatch(/--overlay <file>\s+writes go to this qcow2/);
});

test('an awkward place of installation stays text in the units and helpers', async () => {
  const at = scratch();
  fs.symlinkSync('/bin/echo', at(AWKWARD));
  expect(await run('sh', ['-c', helperScript([at(AWKWARD), AWKWARD], 'x'), 'sh', '$a b'])).toBe(
    `${AWKWARD} system x $a b\n`,
  );
  for (const program of [AWKWARD, 'a b%i é']) {
    fs.copyFileSync('/bin/true', at(`${program}.`));
    fs.writeFileSync(at('t@.service'), serviceUnit([at(`${program}.`), CLI], 'system', 'mount'));
    expect(await attempt('systemd-analyze', ['verify', '--man=no', at('t@.service')])).toEqual(printed(''));
  }
});

const COMPLETIONS = [
  ['unm', 'unmount'],
  ['--ephem', '--ephemeral'],
  ['disk.raw --out vh', 'vhd'],
  ['status --wa', '--watch'],
  ['system unin', 'uninstall'],
  ['system install --pre', '--prefix'],
];

test('bash, fish and zsh complete commands, flags and choices', async () => {
  const at = await staged();
  const share = at('usr/share');
  const bash =
    '. "$0"; COMP_WORDS=(vdmount $1); COMP_CWORD=$((${#COMP_WORDS[@]} - 1)); _vdmount; echo "${COMPREPLY[*]}"';
  const fish = 'source $argv[1]; complete -C "vdmount $argv[2]" | cut -f1';
  const options = { cwd: at(), env: { HOME: at(), XDG_DATA_HOME: at(), XDG_CONFIG_HOME: at() } };
  for (const [typed, word] of COMPLETIONS) {
    expect(
      await run('bash', ['-c', bash, `${share}/bash-completion/completions/vdmount`, typed], options),
    ).toBe(`${word}\n`);
    const script = `${share}/fish/vendor_completions.d/vdmount.fish`;
    expect((await run('fish', ['-N', '-c', fish, '--', script, typed], options)).split('\n')[0]).toBe(word);
  }

  // zsh completes only on a terminal.
  const { child, seen } = start('script', ['-qfc', 'zsh -f', '/dev/null'], {
    ...options,
    env: { ...options.env, TERM: 'dumb' },
  });
  child.stdin.write(
    `fpath+=${share}/zsh/site-functions; autoload compinit; compinit -uD; vdmount() { echo "<$*>" }; echo $((6*7))go\n`,
  );
  await until(() => seen.stdout.includes('42go'), 'zsh');
  for (const [typed, word] of COMPLETIONS) {
    child.stdin.write(`vdmount ${typed}\t\n`);
    await until(() => seen.stdout.includes(`<${typed.replace(/\S+$/, word)}`), `zsh to complete ${typed}`);
  }
  child.stdin.end('exit\n');
});
