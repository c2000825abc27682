// systemd's notification protocol.
import { fromErrno } from '../../base/error.js';
import { CONDITIONS } from '../../base/health.js';
import type { Log } from '../../base/report.js';
import { printable } from '../../base/text.js';
import { formatSize } from '../../base/units.js';
import { nativeNotify } from '../../native/notify.js';
import { logOf } from '../logging/log.js';
import type { ServedDisk } from '../served-disk.js';

const SEND_WAIT_MS = 1000;
/** Signs of life in each watchdog period. */
const BEATS = 3;
/** Each report of a pass gives the start this much longer: enough for a server to come back, or a sync to end. */
const PASS_PATIENCE_US = 300_000_000;
const PASS_STATUS_MS = 2000;
const CHECK_EVERY_MS = 10_000;

export interface Notifier {
  /** `log`, which also keeps systemd waiting for as long as a pass over a compressed file goes on. */
  watching(log: Log): Log;
  ready(mount: ServedDisk): void;
  stopping(): void;
  close(): void;
}

/** Returns the complaint, if there is one. */
function send(socket: string, assignments: string[]): string | undefined {
  const address = Buffer.from(socket.replace(/^@/, '\0'));
  const result = nativeNotify.sendDatagram(address, Buffer.from(assignments.join('\n')), SEND_WAIT_MS);
  return result < 0 ? fromErrno(result).reason : undefined;
}

function statusOf({ facts, counters, health }: ServedDisk): string {
  const { bytesRead, bytesWritten, errors } = counters;
  const totals = `${formatSize(bytesRead)} read, ${formatSize(bytesWritten)} written, ${errors} errors`;
  const file = printable(facts.uri ?? `${facts.mountpoint}/${facts.files[0]}`);
  // Every user can read this line, so it names no image.
  const troubles = new Set(health.report().conditions.map(({ kind }) => `${CONDITIONS[kind]} (${kind})`));
  return troubles.size > 0
    ? `STATUS=Failing ${file}: ${[...troubles].join('; ')}; ${totals}`
    : `STATUS=Serving ${file}: ${totals}`;
}

/** Takes the protocol's variables out of the environment, so that no child can speak for us. */
export function takeNotifier(log: Log): Notifier {
  const { NOTIFY_SOCKET: socket = '', WATCHDOG_USEC: period, WATCHDOG_PID: watched } = process.env;
  for (const name of ['NOTIFY_SOCKET', 'WATCHDOG_USEC', 'WATCHDOG_PID']) delete process.env[name];
  let [warned, stopping] = [false, false];
  let [starting, nextPassStatus] = [true, 0];
  let watchdog: NodeJS.Timeout | undefined;
  let checks: NodeJS.Timeout | undefined;

  function tell(...assignments: string[]): void {
    const complaint = send(socket, assignments);
    if (complaint && !warned) log.warn({}, `cannot notify systemd: ${printable(complaint)}`);
    warned = complaint !== undefined;
  }

  return {
    watching: (inner) =>
      logOf((level, fields, message) => {
        inner[level](fields, message);
        if (!fields.pass || !starting || performance.now() < nextPassStatus) return;
        nextPassStatus = performance.now() + PASS_STATUS_MS;
        tell(`EXTEND_TIMEOUT_USEC=${PASS_PATIENCE_US}`, `STATUS=${message}`);
      }),
    ready(mount) {
      starting = false;
      let told = statusOf(mount);
      tell('READY=1', told);
      function update(): void {
        if (!stopping && told !== (told = statusOf(mount))) tell(told);
      }
      mount.health.onChange = update;
      checks = setInterval(() => void mount.health.check(false).then(update), CHECK_EVERY_MS).unref();
      if (!(Number(period) > 0) || (watched && Number(watched) !== process.pid)) return;
      // Requests are answered on this same loop, so whatever blocks them silences this too.
      const beat = (): void => tell('WATCHDOG=1', ...(stopping ? [] : [statusOf(mount)]));
      watchdog = setInterval(beat, Math.min(Number(period) / 1000 / BEATS, 2 ** 30)).unref();
    },
    stopping() {
      if (!stopping) tell('STOPPING=1', 'STATUS=Flushing and closing');
      stopping = true;
    },
    close() {
      clearInterval(watchdog);
      clearInterval(checks);
    },
  };
}
