// The entry point of a background mount's process. background.ts is the other end.
import { once } from 'node:events';
import { isMisuse } from '../../base/error.js';
import type { FromDaemon, ToDaemon } from './background.js';
import { logOf } from '../logging/log.js';
import { serveDetached, stopServing } from './serve-detached.js';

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

async function run({ request, canAsk }: ToDaemon & { type: 'mount' }): Promise<void> {
  if (!process.connected) process.exit(1);
  await serveDetached(request, {
    log: logOf((level, fields, message) => void send({ type: 'log', level, fields, message })),
    askKey: canAsk ? askKey : undefined,
    ready(facts) {
      process.off('disconnect', stopServing);
      void send({ type: 'ready', facts }).then((error) => error && stopServing());
    },
    async failed(error) {
      const { code, reason, image, offset } = error;
      return !(await send({ type: 'failed', code, reason, image, offset, misuse: isMisuse(error) }));
    },
  });
}

process.on('disconnect', stopServing);
void receive<'mount'>().then(run);
