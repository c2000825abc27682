// Serves a background mount in the command's own process, which stays behind when the launcher exits.
import { fstatSync, readdirSync } from 'node:fs';
import { isatty } from 'node:tty';
import { silentLog } from '../../base/report.js';
import { nativeDetach } from '../../native/detach.js';
import type { OpenOptions } from '../../open/session.js';
import type { DaemonRequest } from './background.js';
import type { Launcher } from './launcher.js';
import type { ServedFacts } from '../served-disk.js';
import { serveDetached, stopServing } from './serve-detached.js';

/** Names the pipe, socket or terminal behind a descriptor. Someone may be waiting for such a stream to close. */
function streamOf(fd: number): string | undefined {
  try {
    const stats = fstatSync(fd, { bigint: true });
    const isStream = stats.isFIFO() || stats.isSocket() || (stats.isCharacterDevice() && isatty(fd));
    return isStream ? `${stats.dev}:${stats.ino}` : undefined;
  } catch {
    return undefined;
  }
}

/** The caller's descriptors, and our copies: Node opens a terminal again, and so does `--log-file /dev/stderr`. */
function callersDescriptors({ descriptors }: Launcher): Set<number> {
  const streams = new Set(descriptors.map(streamOf).filter(Boolean));
  const own = readdirSync('/proc/self/fd').map(Number);
  return new Set([...descriptors, ...own.filter((fd) => streams.has(streamOf(fd)))]);
}

async function outputWritten(): Promise<void> {
  for (const stream of [process.stdout, process.stderr]) {
    if (stream.writableLength > 0) await new Promise((resolve) => stream.write('', resolve));
  }
}

function leave(launcher: Launcher, detached: boolean): void {
  const results = [...callersDescriptors(launcher)].map((fd) => nativeDetach.pointAtNull(fd));
  results.push(nativeDetach.outliveParent(Number(detached)));
  if (results.every((result) => result === 0) && process.ppid === launcher.pid) {
    process.kill(launcher.pid, 'SIGUSR1');
  } else {
    process.exitCode = 1;
    stopServing();
  }
}

/** If this fails, the process ends as soon as the command has said why. */
export function mountAndStayBehind(
  launcher: Launcher,
  request: DaemonRequest,
  { log = silentLog, askKey }: Pick<OpenOptions, 'log' | 'askKey'>,
  detached: boolean,
): Promise<ServedFacts> {
  delete process.env.NOTIFY_SOCKET;
  // A terminal that has gone must not end a mount that takes writes.
  process.stdout.removeAllListeners('error').on('error', () => {});
  return new Promise((resolve, reject) => {
    void serveDetached(request, {
      log,
      askKey,
      ready(facts) {
        launcher.release = () => outputWritten().then(() => leave(launcher, detached));
        resolve(facts);
      },
      async failed(error) {
        reject(error);
        await new Promise(setImmediate);
        await outputWritten();
        return true;
      },
    });
  });
}
