import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import { QEMU } from '../../examples/support/guest.js';
import { qemuImg, run, until } from '../support/run.js';

export const projectFile = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));

/** Boots until the guest powers off, and returns what it printed. */
export const boot = (options, timeout = 100_000) =>
  run(QEMU[0], [...QEMU.slice(1), '-no-reboot', ...options], { timeout, killSignal: 'SIGKILL' });

/**
 * Has QEMU write out the disk that an overlay shows. It is pointed at a local copy of its base
 * first, as QEMU reads no E01, and its HTTP driver can hang on parallel reads.
 */
export async function flatten(overlay, localBase, raw) {
  await qemuImg('rebase', '-u', '-b', localBase, '-F', 'raw', overlay);
  await qemuImg('convert', '-f', 'qcow2', overlay, raw);
}

/** Starts a script of the project as a shell would: in a process group, which `ctrlC` signals. */
export function launch(path, args = [], env = {}) {
  const child = spawn(process.execPath, [projectFile(path), ...args], {
    detached: true,
    env: { ...process.env, ...env },
  });
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text));
  const ended = once(child, 'close').then(([code]) => ({ code, output }));
  const running = () => child.exitCode === null && child.signalCode === null;
  const ctrlC = () => {
    if (running()) process.kill(-child.pid, 'SIGINT');
    return ended;
  };
  onTestFinished(async () => void (await ctrlC()));
  const prints = (pattern) =>
    until(
      () => {
        if (!running()) throw new Error(`${path} ended:\n${output}`);
        return output.match(pattern);
      },
      pattern,
      100_000,
    );
  return { ended, ctrlC, prints };
}
