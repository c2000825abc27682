// Runs qemu-nbd so that it ends when we do, however we end.
//
// A small shell script stands between us, in a session of its own, out of reach of the signals that a
// terminal sends to our group. It holds the other end of a pipe that only our end or `stop` closes.
import { spawn } from 'node:child_process';
import type { Writable } from 'node:stream';
import { explain } from '../../base/error.js';
import type { Log } from '../../base/report.js';
import { printable } from '../../base/text.js';
import { KiB } from '../../base/units.js';

/**
 * $1 is the folder to remove, $2 the seconds that QEMU has between TERM and KILL, the rest its command.
 * `cat` turns descriptor 3, a socket, into a pipe that QEMU can open by name. `kill 0` is this group.
 */
const SUPERVISOR = `
folder=$1 grace=$2; shift 2
exec 4<&0 </dev/null
cat <&3 4<&- | "$@" >&2 3<&- 4<&- &
qemu=$!
trap '' TERM PIPE
{ read -r _ <&4; kill -TERM 0; rm -rf -- "$folder"; sleep "$grace"; kill -KILL 0; } &
wait "$qemu"
echo $?
rm -rf -- "$folder"
kill -KILL 0`;

/** QEMU says this of every DMG in a `json:` graph, whatever its codec. */
const NOISE = /module \S*dmg-\w+ not found/;
const NOT_FOUND = 127;
const KILLED_BY = 128;
const KEPT_OUTPUT = 8 * KiB;
const MAX_LOGGED_LINES = 100;
/** A writer gets time to bring its image to a clean state. A reader has nothing to lose. */
const WRITER_GRACE_S = 120;

interface ChildOptions {
  args: string[];
  /** Removed when the child ends. */
  folder: string;
  writable: boolean;
  cwd: string;
  /** What the child finds in /dev/stdin. */
  input: Buffer;
  /** Added to ours. */
  environment: Record<string, string>;
  /** Takes what must not be shown out of the child's messages. */
  clean(text: string): string;
  log: Log;
}

export interface Child {
  /** Why it has ended, if it has. Empty if it ended well. */
  outcome?: string;
  /** From now on its messages go to the log. Until then they are kept for `outcome`. */
  logMessages(): void;
  /** Resolves with the outcome, after giving the child `ms` to end by itself. */
  stop(ms?: number): Promise<string>;
}

function outcomeOf(status: number | undefined, said: string): string {
  if (status === 0) return '';
  if (status === NOT_FOUND && /qemu-nbd.*not found/.test(said)) {
    return 'this needs qemu-nbd, which is not installed: install the package qemu-utils (qemu-img on Fedora)';
  }
  if (status === undefined || status > KILLED_BY) {
    return `QEMU was killed${status ? ` by signal ${status - KILLED_BY}` : ''}${said && `: ${said}`}`;
  }
  const module = /Unknown (driver|protocol)|load.*module/i.test(said);
  const advice = module ? '. Its network drivers are in the package qemu-block-extra' : '';
  return `QEMU: ${said || `it exited with status ${status}`}${advice}`;
}

export function startChild({
  args,
  folder,
  writable,
  cwd,
  input,
  environment,
  clean,
  log,
}: ChildOptions): Child {
  const grace = String(writable ? WRITER_GRACE_S : 0);
  const shell = spawn('/bin/sh', ['-c', SUPERVISOR, 'vdmount-bridge', folder, grace, 'qemu-nbd', ...args], {
    cwd,
    env: { ...process.env, ...environment },
    detached: true,
    stdio: ['pipe', 'pipe', 'pipe', 'pipe'],
  });
  let [status, output, linesToLog] = ['', '', 0];
  const lines = (text: string): string[] =>
    clean(text)
      .split('\n')
      .map((line) => printable(line.replace(/^qemu-nbd: (Failed to blk_new_open '.*?': )?/, '').trim()))
      .filter((line) => line && !NOISE.test(line));
  const report = (text: string): void => {
    for (const line of lines(text)) if (linesToLog-- > 0) log.warn({}, `QEMU: ${line}`);
  };

  const ended = new Promise<string>((resolve) => {
    const end = (outcome: string): void => resolve((child.outcome ??= outcome));
    shell.on('error', (error) => end(`cannot start QEMU: ${explain(error).reason}`));
    shell.on('close', () => end(outcomeOf(status ? Number(status) : undefined, lines(output).join('; '))));
  });
  // Out of descriptors, `spawn` makes no pipes and only reports its error.
  shell.stdin?.on('error', () => {});
  (shell.stdio?.[3] as Writable | undefined)?.on('error', () => {}).end(input);
  shell.stdout?.setEncoding('utf8').on('data', (text: string) => (status += text));
  shell.stderr?.setEncoding('utf8').on('data', (text: string) => {
    if (output.length < KEPT_OUTPUT) output += text;
    report(text);
  });

  const child: Child = {
    logMessages() {
      linesToLog = MAX_LOGGED_LINES;
      report(output);
      output = '';
    },
    stop(ms = 0) {
      const timer = setTimeout(() => shell.stdin?.destroy(), ms);
      return ended.finally(() => clearTimeout(timer));
    },
  };
  return child;
}
