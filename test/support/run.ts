import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';

export const CLI = fileURLToPath(new URL('../../dist/bundle/vdmount.cjs', import.meta.url));

/** Runs a program to its end, whatever its exit code. A missing program throws. */
export function attempt(program, args = [], { input = '', env = {}, ...options } = {}) {
  return new Promise<{ code: number; stdout: string; stderr: string }>((resolve, reject) => {
    const settings = { maxBuffer: 2 ** 28, env: { ...process.env, ...env }, ...options };
    const child = execFile(program, args.map(String), settings, (error, stdout, stderr) => {
      if (typeof error?.code === 'string') reject(error);
      else resolve({ code: error ? (error.code ?? -1) : 0, stdout, stderr });
    });
    child.stdin.on('error', () => {}).end(input);
  });
}

/** Runs a program that must succeed, and returns what it printed. */
export async function run(program, args = [], options = {}) {
  const { code, stdout, stderr } = await attempt(program, args, options);
  if (code !== 0) throw new Error(`${program} ${args.join(' ')} exited ${code}\n${stdout}${stderr}`);
  return stdout;
}

export const qemuImg = (...args) => run('qemu-img', args);

/** Runs qemu-io commands, and fails if a pattern check does. */
export const qemuIo = (image, format, ...commands) =>
  run('qemu-io', ['-f', format, ...commands.flatMap((command) => ['-c', command]), image]);

/** The built command. Returns its exit code and output. */
export const vdmount = (args, options = {}) => attempt(process.execPath, [CLI, ...args], options);

/** Polls until `check` returns something truthy. */
export async function until(check, what = 'a condition', timeoutMs = 30_000) {
  for (const deadline = Date.now() + timeoutMs; Date.now() < deadline;) {
    const result = await check();
    if (result) return result;
    await new Promise((resolve) => setTimeout(resolve, 20));
  }
  throw new Error(`timed out waiting for ${what}`);
}

/** The built command, which must succeed. Returns what it printed. */
export const vdmountOk = (...args) => run(process.execPath, [CLI, ...args]);
