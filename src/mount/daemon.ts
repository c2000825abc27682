// The entry point of a background mount's process. background.ts is the other end.
import { once } from 'node:events';
import { explain, isMisuse } from '../disk/error.js';
import type { Log, LogFields } from '../disk/report.js';
import type { FromDaemon, ToDaemon } from './background.js';
import { createLog } from './log.js';
import { serve } from './serve.js';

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

let mounted = false;
const own = createLog();
const forward = (level: keyof Log) => (fields: LogFields, message: string) => {
  if (mounted) own[level](fields, message);
  else void send({ type: 'log', level, fields, message });
};
const log: Log = {
  debug: forward('debug'),
  info: forward('info'),
  warn: forward('warn'),
  error: forward('error'),
};

// The caller gave up, so nobody wants the mount.
process.on('disconnect', () => mounted || process.kill(process.pid, 'SIGTERM'));

const { request, canAsk } = await receive<'mount'>();
try {
  await serve(request, {
    log,
    askKey: canAsk ? askKey : undefined,
    ready(facts) {
      mounted = true;
      void send({ type: 'ready', facts });
    },
  });
} catch (thrown) {
  const error = explain(thrown);
  const { code, reason, image, offset } = error;
  if (mounted) log.error({}, error.message);
  else await send({ type: 'failed', code, reason, image, offset, misuse: isMisuse(error) });
  process.exitCode = 1;
}
setImmediate(() => process.exit());
