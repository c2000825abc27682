// The entry point of a background mount's process. background.ts is the other end.
import { once } from 'node:events';
import { explain, isMisuse } from '../../disk/error.js';
import { silentLog } from '../../disk/report.js';
import type { FromDaemon, ToDaemon } from './background.js';
import { logFile, systemLog } from '../logging/destinations.js';
import { createLog, logOf } from '../logging/log.js';
import { serve } from './serve.js';

/** Resolves to the error, if the caller has gone. */
function send(message: FromDaemon): Promise<unknown> {
  return new Promise((resolve) => process.send!(message, undefined, undefined, resolve));
}

async function receive<T extends ToDaemon['type']>(): Promise<ToDaemon & { type: T }> {
  return (await once(process, 'message'))[0] as ToDaemon & { type: T };
}

async function askKey(image: string): Promise<string> {
  void send({ type: 'key', image });
  return (await receive<'key'>()).key;
}

function stop(): void {
  process.kill(process.pid, 'SIGTERM');
}

let mounted = false;
let own = silentLog;

// The caller gave up, so nobody wants the mount.
process.on('disconnect', () => mounted || stop());

async function run({ request, canAsk }: ToDaemon & { type: 'mount' }): Promise<void> {
  const { mountpoint, options } = request;
  const toFile = options.logFile !== undefined;
  const log = logOf((level, fields, message) => {
    if (!mounted) void send({ type: 'log', level, fields, message });
    if (mounted || toFile) own[level](fields, message);
  });

  try {
    const system = systemLog(mountpoint);
    const logPlace = toFile ? logFile(options.logFile!, request, system.sink) : system;
    own = createLog({ logLevel: toFile ? 'info' : 'warn', ...options }, logPlace.sink, { mountpoint });
    if (!process.connected) process.exit(1);
    await serve(request, {
      log,
      logPlace,
      askKey: canAsk ? askKey : undefined,
      ready(facts) {
        mounted = true;
        // The caller's folder may be on a volume that someone wants to unmount.
        process.chdir('/');
        void send({ type: 'ready', facts }).then((error) => error && stop());
      },
    });
  } catch (thrown) {
    const error = explain(thrown);
    const { code, reason, image, offset } = error;
    const told =
      !mounted && !(await send({ type: 'failed', code, reason, image, offset, misuse: isMisuse(error) }));
    if (!told || toFile) own.error({}, error.message);
    process.exitCode = 1;
  }
  setImmediate(() => process.exit());
}

void receive<'mount'>().then(run);
