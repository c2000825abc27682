// The image commands, run in this process: there are hundreds, and starting Node takes longer than any
// of them. They borrow the process's streams, folder and exit code, so run one at a time.
import { expect, vi } from 'vitest';
import { main } from '../../src/cli/program.js';

/** Returns the exit code and the output. */
export async function vdmount(args, { cwd = process.cwd() } = {}) {
  const home = process.cwd();
  const printed = { stdout: '', stderr: '' };
  const spies = Object.keys(printed).map((name) =>
    vi.spyOn(process[name], 'write').mockImplementation((text) => {
      printed[name] += text;
      return true;
    }),
  );
  try {
    process.chdir(cwd);
    await main(args.map(String));
    return { code: process.exitCode ?? 0, ...printed };
  } finally {
    process.exitCode = undefined;
    process.chdir(home);
    for (const spy of spies) spy.mockRestore();
  }
}

/** The command must succeed. Returns what it printed. */
export async function vdmountOk(...args) {
  const { code, stdout, stderr } = await vdmount(args);
  expect(code, `vdmount ${args.join(' ')}\n${stdout}${stderr}`).toBe(0);
  return stdout;
}
