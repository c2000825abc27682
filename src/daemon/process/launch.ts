// Starts the process for a background mount. Imports next to nothing, so that it can run first.
import { fork, type ChildProcess } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { SERVING_FLAG } from './node-flags.js';

/** A process title can be no longer than the command line, and ours holds a path. */
const ROOM_FOR_TITLE = ' '.repeat(4096);

let early: ChildProcess | undefined;

function launch(detached = true): ChildProcess {
  // From src/ too, what runs is the built file.
  const daemon = fileURLToPath(new URL('../../../dist/bundle/daemon.cjs', import.meta.url));
  return fork(daemon, [ROOM_FOR_TITLE], {
    detached,
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    execArgv: [SERVING_FLAG],
    env: { ...process.env, NOTIFY_SOCKET: undefined },
  });
}

/** Lets the process load while the command line is still being parsed. It ends with us if nobody takes it. */
export function launchEarly(): void {
  early = launch().on('error', () => (early = undefined));
  early.unref();
  early.channel?.unref();
  process.on('exit', dismissEarly);
}

export function dismissEarly(): void {
  early?.kill('SIGKILL');
  early = undefined;
}

/** Unless `detached`, it stays in our process group. */
export function takeDaemon(detached: boolean): ChildProcess {
  const child = detached && early?.connected ? early : launch(detached);
  early = undefined;
  child.ref();
  child.channel?.ref();
  return child;
}
