// A process that finishes a writer's work on a file if the writer dies. It inherits the open file, and so the locks:
// nobody gets at the file in between.
//
// Until then it is only a shell that waits for the end of a pipe. It has a session of its own, no terminal, no
// working folder and none of our environment. Where it cannot run, `isWaiting` is false.
import type { ChildProcess } from 'node:child_process';
import { closeSync, openSync } from 'node:fs';
import { createRequire } from 'node:module';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Keeper } from '../../disk/keeper.js';
import { nativeDetach } from '../../native/detach.js';
import { nativeIo } from '../../native/io.js';

/** Locked bytes beside QEMU's: the first by the file that a keeper shares, the second by the writer alone. */
const HAS_KEEPER = 150;
const WRITER_LIVES = 151;
/** A keeper's sync may have gigabytes to write. */
const PATIENCE_MS = 120_000;
const POLL_MS = 5;

/** The file is descriptor 3. Descriptor 4 is our own Node, should the one at its path be gone by then. */
const WAIT_AND_RUN = `trap '' HUP INT QUIT TERM; read _; "$NODE" -e "$SCRIPT" || /proc/self/fd/4 -e "$SCRIPT"`;

export class KeeperProcess implements Keeper {
  #child?: ChildProcess;
  /** The same file, opened anew, so that its lock ends with this process. */
  #ownFd?: number;

  constructor(
    private readonly fd: number,
    private readonly script: string,
  ) {
    try {
      this.#ownFd = openSync(`/proc/self/fd/${fd}`, 'r');
    } catch {
      return;
    }
    nativeIo.lockByte(this.#ownFd, WRITER_LIVES);
    // Where locks do not work, it would write under the next writer's feet.
    if (nativeIo.probeByte(fd, WRITER_LIVES) === 1 && nativeIo.lockByte(fd, HAS_KEEPER) === 0) this.#spawn();
  }

  get isWaiting(): boolean {
    return this.#child !== undefined;
  }

  async dismiss(): Promise<void> {
    const child = this.#child;
    this.#child = undefined;
    if (!child) return;
    child.ref();
    child.kill('SIGKILL');
    await new Promise((resolve) => child.once('exit', resolve));
  }

  async close(): Promise<void> {
    await this.dismiss();
    if (this.#ownFd !== undefined) closeSync(this.#ownFd);
    this.#ownFd = undefined;
  }

  #spawn(): void {
    let node: number | undefined;
    let child: ChildProcess;
    try {
      node = openSync('/proc/self/exe', 'r');
      const { spawn } = createRequire(import.meta.url)(
        'node:child_process',
      ) as typeof import('node:child_process');
      const { LD_LIBRARY_PATH } = process.env;
      // libfuse 2 opens its device for children too, and a dead mount must not hang on to it.
      nativeDetach.closeAllOnExec();
      child = spawn('/bin/sh', ['-c', WAIT_AND_RUN, 'vdmount-keeper'], {
        cwd: '/',
        detached: true,
        env: { LD_LIBRARY_PATH, NODE: process.execPath, SCRIPT: `(${this.script})(3)` },
        stdio: ['pipe', 'ignore', 'ignore', this.fd, node],
      });
    } catch {
      return;
    } finally {
      if (node !== undefined) closeSync(node);
    }
    child.on('error', () => {});
    if (child.pid === undefined) return;
    this.#child = child;
    child.unref();
    (child.stdin as unknown as { unref(): void }).unref();
    child.once('exit', (_, signal) => {
      if (this.#child !== child) return;
      this.#child = undefined;
      if (signal === 'SIGKILL') this.#spawn();
    });
  }
}

/** Waits while the file is locked only because a dead writer's keeper is at work on it. */
export async function outwaitKeeper(fd: number): Promise<void> {
  const isAtWork = (): boolean =>
    nativeIo.probeByte(fd, HAS_KEEPER) === 1 && nativeIo.probeByte(fd, WRITER_LIVES) === 0;
  for (const deadline = performance.now() + PATIENCE_MS; isAtWork() && performance.now() < deadline;)
    await sleep(POLL_MS);
}
