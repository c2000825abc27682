// Running programs, and reading what they cost.
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

export const KiB = 2 ** 10;
export const MiB = 2 ** 20;
/** How far away the server of far-server.js is. */
export const DELAY_MS = 20;
export const VDMOUNT = [
  process.execPath,
  fileURLToPath(new URL('../dist/bundle/vdmount.cjs', import.meta.url)),
];

const TICKS_PER_SECOND = 100;
const LONGEST_RUN_MS = 300_000;

export function run(program, ...args) {
  return promisify(execFile)(program, args.map(String), { maxBuffer: 64 * MiB, timeout: LONGEST_RUN_MS });
}

export async function until(check, what) {
  for (const deadline = Date.now() + 60_000; !(await check()); await sleep(10)) {
    if (Date.now() > deadline) throw new Error(`timed out waiting for ${what}`);
  }
}

/** CPU seconds so far, and the peak resident MiB. */
export function usageOf(pid) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8')
    .replace(/^.*\) /s, '')
    .split(' ');
  const peak = /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1];
  return { cpu: (Number(fields[11]) + Number(fields[12])) / TICKS_PER_SECOND, memory: peak / 1024 };
}

/** Runs a command to its end. The value is its time in seconds. */
export async function timed(...command) {
  const started = performance.now();
  const { stderr } = await run('/usr/bin/time', '-f', '\n%U %S %M', ...command);
  const [user, system, peak] = stderr.trim().split('\n').at(-1).split(' ').map(Number);
  return { value: (performance.now() - started) / 1000, cpu: user + system, memory: peak / 1024 };
}

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}
